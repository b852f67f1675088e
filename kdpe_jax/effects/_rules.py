"""From predicted effects to a rule: a tree, or a threshold on the benefit."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._support import WarningText
from ..tables import Encoding
from ._candidates import Candidate
from ._cuts import cuts_of, in_words
from ._tree import Search, Tree

_MOSTLY = 0.7


class Threshold(NamedTuple):
    """Gives the arm of greatest net benefit, if that is above the `least`, and otherwise the first.

    There are `effects` of each other arm against the first, and `sign` turns them into benefits.
    """

    effects: Sequence[Candidate]
    sign: int
    least: float

    def benefits(self, x: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Net of the `costs`, which are all arms by rows."""
        effects = np.array([effect(x) for effect in self.effects])
        return self.sign * effects - (costs[1:] - costs[0])

    def __call__(self, x: np.ndarray, costs: np.ndarray) -> np.ndarray:
        benefits = self.benefits(x, costs)
        return np.where(benefits.max(axis=0) > self.least, benefits.argmax(axis=0) + 1, 0)


Rule = Tree | Threshold


@dataclass(frozen=True, kw_only=True)
class Chooser:
    """Of rules for rows like `x`. It sees no outcome, and so serves every fold."""

    encoding: Encoding
    x: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    sign: int
    depth: int | None
    budget: float | None

    @functools.cached_property
    def _searches(self) -> dict[tuple, Search]:
        return {}

    def choose(self, effects: Sequence[Candidate]) -> Rule:
        rule = Threshold(list(effects), self.sign, least=0.0)
        benefits = rule.benefits(self.x, self.costs)
        best = benefits.max(axis=0)
        if self.depth is not None:
            return self._search(best).best(benefits, self.depth, self.budget)
        if self.budget is None or self.budget == 1:
            return rule
        least = np.quantile(best, 1 - self.budget, weights=self.weights, method="inverted_cdf")
        # A prediction's last digits depend on the rows that it is made with.
        return rule._replace(least=max(float(least + 1e-6 * np.ptp(best)), 0.0))

    def _search(self, benefit: np.ndarray) -> Search:
        cuts = tuple(cuts_of(self.encoding, self.x, benefit))
        if cuts not in self._searches:
            self._searches.clear()
            self._searches[cuts] = Search(cuts, self.x, self.weights)
        return self._searches[cuts]

    def unspent(self, spent: float, effects: Sequence[Candidate]) -> list[str]:
        """A warning if much of the budget is left, though more people would benefit."""
        if self.budget is None or spent > _MOSTLY * self.budget:
            return []
        benefits = Threshold(effects, self.sign, 0).benefits(self.x, self.costs).max(axis=0)
        if not self.weights @ (benefits > 0) > self.budget or self.budget == 1:
            return []
        text = (
            f"The rule treats {spent:.0%} of people, though the budget is {self.budget:.0%} and "
            "more than that would benefit. The next group that it can tell apart is too large, or "
            "does not benefit. Add a continuous covariate to by, or try another depth."
        )
        return [WarningText(text)]

    def described(
        self, rule: Rule, effects: Sequence[Candidate], levels: Sequence[Hashable]
    ) -> dict[str, list[Any]]:
        """The columns of `Policy.rule`."""
        if isinstance(rule, Tree):
            words = [in_words(leaf.conditions, self.encoding) for leaf in rule.leaves]
            arms = [leaf.arm for leaf in rule.leaves]
            members = rule.members(self.x)
        else:
            given = rule(self.x, self.costs)
            arms = np.unique(given)[::-1].tolist()
            words = [self._threshold_words(rule, arm, levels) for arm in arms]
            members = given == np.array(arms)[:, None]
        masses = members * self.weights
        columns = {
            "who": words if len(words) > 1 else ["everyone"],
            "level": [levels[arm] for arm in arms],
            "share": masses.sum(axis=1).tolist(),
        }
        for level, effect in zip(levels[1:], effects, strict=True):
            name = "predicted" if len(effects) == 1 else f"predicted for {level}"
            columns[name] = (masses @ effect(self.x) / masses.sum(axis=1)).tolist()
        return columns

    def _threshold_words(self, rule: Threshold, arm: int, levels: Sequence[Hashable]) -> str:
        if arm == 0:
            return "all others"
        extra = self.costs[arm] - self.costs[0]
        if len(levels) == 2 and np.ptp(extra) == 0:
            side = ">" if self.sign > 0 else "<"
            return f"predicted effect {side} {self.sign * (rule.least + extra[0]) + 0.0:.4g}"
        greatest = " is the greatest, and" * (len(levels) > 2)
        net = ", less its cost," * bool(self.costs.any())
        return f"predicted benefit of {levels[arm]}{net}{greatest} > {rule.least:.4g}"
