"""The shallow tree whose leaves' arms give the greatest total reward (Athey and Wager, 2021).

A *side* is one answer to one cut, and a *cell* the rows on two sides at once. One matrix product
gives every cell's sum, so the best tree of depth 2 is found exactly.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._cuts import Condition, Cut

_LEAST_ROWS = 10
_LEAST_SHARE = 0.01
# What a further leaf must gain, as a share of the mean size of a row's greatest reward or loss.
_LEAF_PRICE = 0.002
_ROOTS = 3
_BISECTIONS = 12
ROUNDING = 1e-6


class Leaf(NamedTuple):
    conditions: tuple[Condition, ...]
    arm: int


class Tree(NamedTuple):
    leaves: list[Leaf]

    def members(self, x: np.ndarray) -> np.ndarray:
        """Leaves by rows."""
        members = np.ones((len(self.leaves), len(x)), bool)
        for rows, leaf in zip(members, self.leaves, strict=True):
            for cut, is_above in leaf.conditions:
                rows &= cut(x) == is_above
        return members

    def __call__(self, x: np.ndarray, costs: np.ndarray | None = None) -> np.ndarray:
        """Each row's arm. The costs have had their say in the leaves."""
        return np.array([leaf.arm for leaf in self.leaves]) @ self.members(x)


class _Node:
    """The rows that meet some `conditions`. Side k is "no" to cut k, and side k + cuts is "yes"."""

    def __init__(self, search: "Search", conditions: tuple[Condition, ...] = ()) -> None:
        self.cuts = search.cuts
        self.conditions = conditions
        self.rows = Tree([Leaf(conditions, 0)]).members(search.x)[0]
        self.answers = search.answers[self.rows]
        self.counts = self.sums(np.ones(len(self.rows)))
        self.masses = self.sums(search.weights)
        self.is_small = (self.counts > 0) & (self.counts < search.least)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """In each cell, as sides by sides."""
        values = values[self.rows].astype(np.float32)
        both = (self.answers.T * values) @ self.answers
        one = np.diag(both)
        first_only = one[:, None] - both
        neither = values.sum() - one[None] - first_only
        return np.block([[neither, first_only.T], [first_only, both]])

    def leaf(self, sides: Sequence[int], arm: int) -> Leaf:
        """Less any condition that all of its rows would meet anyway."""
        count = len(self.cuts)
        conditions = self.conditions
        within = 0
        for side in sides:
            if self.counts[within, (side + count) % (2 * count)] > 0:
                conditions += (Condition(self.cuts[side % count], side >= count),)
            within = side
        return Leaf(conditions, arm)


class _Rewarded:
    """A node with its cells' `rewards`, for each arm but the first. That one's is 0."""

    def __init__(self, node: _Node, rewards: np.ndarray, price: float) -> None:
        self.node = node
        self.sums = np.array([node.sums(row) for row in rewards])
        self.most = self.sums.max(axis=0)
        self.is_used = (node.counts > 0).astype(np.float32)
        self.prices = np.where(node.is_small, np.inf, price * self.is_used).astype(np.float32)

    def _worth(self, toll: float) -> np.ndarray:
        """Of each cell as a leaf, if each row that is treated pays a `toll`."""
        return (
            np.maximum(self.most - np.float32(toll) * self.node.masses, 0) * self.is_used
            - self.prices
        )

    def by_root(self, toll: float, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """The best tree's worth under each first cut, and each side's best second cut."""
        count = len(self.node.cuts)
        worth = self._worth(toll)
        splits = (worth[:, :count] + worth[:, count:])[:, : count if depth > 1 else 1]
        best = splits.max(axis=1)
        return best[:count] + best[count:], splits.argmax(axis=1)

    def best(self, toll: float, depth: int) -> tuple[float, list[Leaf]]:
        worth, second = self.by_root(toll, depth)
        root = int(worth.argmax())

        def arm(cell: tuple[int, int]) -> int:
            sums = self.sums[:, *cell]
            return int(sums.argmax()) + 1 if sums.max() > toll * self.node.masses[cell] else 0

        count = len(self.node.cuts)
        cells = [(a, int(second[a]) + b) for a in (root, root + count) for b in (0, count)]
        leaves = [self.node.leaf(cell, arm(cell)) for cell in cells if self.is_used[cell]]
        return float(worth[root]), leaves

    def one_leaf(self, budget: float, depth: int) -> list[Leaf]:
        """The tree that treats the best single cell within the budget, and nobody else."""
        node = self.node
        count = len(node.cuts)
        others_small = np.roll(node.is_small, count, axis=1) | np.roll(node.is_small[:, :1], count)
        worth = np.where((node.masses > budget) | others_small, -np.inf, self._worth(0))
        worth = worth[:, : None if depth > 1 else 1]
        a, b = map(int, np.unravel_index(worth.argmax(), worth.shape))
        if not worth[a, b] > 0:
            return [Leaf((), 0)]
        arms = {(a, b): int(self.sums[:, a, b].argmax()) + 1}
        cells = [(a, b), (a, (b + count) % (2 * count)), ((a + count) % (2 * count), 0)]
        return [node.leaf(cell, arms.get(cell, 0)) for cell in cells if self.is_used[cell]]


class Search:
    """For trees on the same rows `x`, whose `weights` sum to 1."""

    def __init__(self, cuts: Sequence[Cut], x: np.ndarray, weights: np.ndarray) -> None:
        self.cuts = cuts
        self.x = x
        self.weights = weights
        self.answers = np.column_stack([cut(x) for cut in cuts]).astype(np.float32)
        self.least = max(_LEAST_ROWS, _LEAST_SHARE * len(x))
        self.root = _Node(self)

    def best(self, benefits: np.ndarray, depth: int, budget: float | None) -> Tree:
        """`benefits` are over the first arm, as the other arms by rows.

        A budget is met by the least toll that keeps to it (Lagrange's multiplier). Since that may
        leave much of it unspent, the best single leaf is tried too.
        """
        size = max(self.weights @ np.abs(benefits).max(axis=0), 1e-300)
        benefits = np.vstack([np.zeros(len(self.x)), benefits / size])
        rewarded = functools.partial(
            _Rewarded, rewards=benefits[1:] * self.weights, price=_LEAF_PRICE
        )
        root = rewarded(self.root)
        halves = [
            [rewarded(_Node(self, (Condition(cut, side),))) for side in (False, True)]
            for cut in (self._roots(root, benefits, budget) if depth > 2 else ())
        ]

        def tree(toll: float) -> Tree:
            found = [root.best(toll, depth)]
            for (worth, leaves), (more, others) in (
                [h.best(toll, 2) for h in two] for two in halves
            ):
                found.append((worth + more, leaves + others))
            return Tree(max(found, key=lambda pair: pair[0])[1])

        def is_affordable(tree: Tree) -> bool:
            return budget is None or float(self.weights @ (tree(self.x) > 0)) <= budget + ROUNDING

        def total(tree: Tree) -> float:
            own = benefits[tree(self.x), np.arange(len(self.x))]
            return float(self.weights @ own) - _LEAF_PRICE * len(tree.leaves)

        free = tree(0)
        if budget is None or is_affordable(free):
            return free
        trees = [Tree([Leaf((), 0)]), Tree(root.one_leaf(budget + ROUNDING / 2, depth))]
        tolls = np.sort(benefits.max(axis=0).clip(0))
        low = 0
        high = len(tolls) - 1
        for _ in range(_BISECTIONS):
            middle = (low + high) // 2
            trees.append(tree(tolls[middle]))
            low, high = (low, middle) if is_affordable(trees[-1]) else (middle, high)
        return max(filter(is_affordable, trees), key=total)

    def _roots(self, root: _Rewarded, benefits: np.ndarray, budget: float | None) -> list[Cut]:
        """For depth 3: the first cuts of the best trees of depth 2, each of another covariate."""
        toll = 0.0 if budget is None else float(np.quantile(benefits.max(axis=0), 1 - budget))
        worth = root.by_root(toll, 2)[0]
        chosen: dict[tuple[int, ...], Cut] = {}
        for k in np.argsort(-worth, kind="stable"):
            if 0 < self.answers[:, k].sum() < len(self.x) and np.isfinite(worth[k]):
                chosen.setdefault(self.cuts[k].columns, self.cuts[k])
            if len(chosen) == _ROOTS:
                break
        return list(chosen.values())
