"""A stepwise search for products of curves and steps, in the manner of Friedman's MARS."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# The atoms in a product, in increasing order. The empty product is the constant.
Term = tuple[int, ...]

# A half is the step at the median. Like a line it has no knot to choose, so it costs less.
_LINE, _HALF, _SQUARE, _CUBE, _HINGE, _STEP = range(6)
_DEGREE = 3
_ALL_PAIRS = 32
_ROUNDS = 8
_SHORTLIST = 150
_MOST_TERMS = 120
_RARE = 0.1


class _Atoms(NamedTuple):
    """Functions of one column each. The first are the columns themselves, in order."""

    column: np.ndarray
    kind: np.ndarray
    knot: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = x.T[self.column] - self.knot[:, None]
        for kind, function in (
            (_HALF, lambda v: v > 0),
            (_SQUARE, np.square),
            (_CUBE, lambda v: v * v * v),
            (_HINGE, lambda v: np.maximum(v, 0)),
            (_STEP, lambda v: v > 0),
        ):
            values[self.kind == kind] = function(values[self.kind == kind])
        return values


def search(
    x: np.ndarray, y: np.ndarray, continuous: np.ndarray, indicators: int, free_main_terms: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """The terms that predict the columns of `y`, as a function of standardised rows like `x`.

    The last `indicators` columns of `x` code the arm. With `free_main_terms` all its columns are
    adjusted for throughout, and left out of the result.
    """
    atoms, width = _atoms(x, continuous), x.shape[1]
    table = atoms(x)
    centre = table.mean(axis=1, keepdims=True)
    table -= centre
    main: list[Term] = [(j,) for j in range(width)] if free_main_terms else []
    arms = range(width - indicators, width)
    terms = _grow(table, atoms, arms, y.T, main)
    terms = [term for term in terms if term not in main] or [()]
    used = sorted({atom for term in terms for atom in term})
    values = _products(table, terms)
    low, high, spread = values.min(axis=1), values.max(axis=1), values.std(axis=1)
    # Powers and products are held to their range here: two rare atoms that never met can give a
    # new row a thousand times any product seen. Lines go on, into places where an arm is absent.
    straight = [_is_straight(term, atoms, arms) for term in terms]
    low[straight], high[straight] = -np.inf, np.inf
    atoms, centre = _Atoms(*(part[used] for part in atoms)), centre[used]
    terms = [tuple(used.index(atom) for atom in term) for term in terms]

    def expand(z: np.ndarray) -> np.ndarray:
        inside = np.clip(_products(atoms(z) - centre, terms).T, low, high)
        return inside / np.where(spread > 0, spread, 1)

    return expand


def _is_straight(term: Term, atoms: _Atoms, arms: range) -> bool:
    return [atoms.kind[atom] for atom in term if atom not in arms] in ([_LINE], [_HINGE])


def _atoms(x: np.ndarray, continuous: np.ndarray) -> _Atoms:
    rows = [(j, _LINE, 0.0) for j in range(x.shape[1])]
    count = int(np.clip(len(x) // 100, 5, 31))
    hinges = np.linspace(0, 1, 2 * min(count, 11) + 1)[1::2]
    steps = np.linspace(0, 1, 2 * count + 1)[1::2]
    for j in continuous:
        rows += [(j, _HALF, np.median(x[:, j])), (j, _SQUARE, 0.0), (j, _CUBE, 0.0)]
        for kind, shares in ((_HINGE, hinges), (_STEP, steps)):
            knots = np.unique(np.quantile(x[:, j], shares, method="lower"))
            rows += [(j, kind, knot) for knot in knots[knots < x[:, j].max()]]
    return _Atoms(*map(np.array, zip(*rows, strict=True)))


def _products(table: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    values = np.ones((len(terms), table.shape[1]), table.dtype)
    for row, term in zip(values, terms, strict=True):
        for atom in term:
            row *= table[atom]
    return values


def _grow(
    table: np.ndarray, atoms: _Atoms, arms: range, targets: np.ndarray, main: list[Term]
) -> list[Term]:
    """Each round shortlists relatives of the terms found so far, and selects among them."""
    rough = table.astype(np.float32)
    rare, targets = _has_rare_class(targets), targets - targets.mean(axis=1, keepdims=True)
    terms, residual = [], targets
    always = [(j,) for j in (range(arms.stop) if arms.stop <= _ALL_PAIRS else arms)]
    for _ in range(_ROUNDS):
        parents = {(), *always} | {term for term in terms if len(term) < _DEGREE}
        parents |= {term[:k] + term[k + 1 :] for term in terms for k in range(len(term))}
        parents |= {(int(atoms.column[atom]),) for term in terms for atom in term}
        pool = _shortlist(rough, atoms, sorted(parents), residual) | _neighbours(atoms, terms)
        pool = terms + sorted((pool | parents | set(main)) - {(), *terms})
        price = np.array([0 if term in main else _price(term, atoms, arms) for term in pool])
        most = len(main) + min((table.shape[1] - len(main)) // 12, _MOST_TERMS)
        values = _products(table, pool)
        values -= values.mean(axis=1, keepdims=True)
        values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-6)
        if rare:
            # A term that sits on one or two events has a huge F statistic by chance. Its price
            # rises by the ratio of its sandwich variance to the one that the statistic assumes.
            squares = (residual**2).sum(axis=0)
            price = price * np.maximum(values**2 @ squares / max(squares.mean(), 1e-300), 1)
        chosen, residual = _select(values, targets, len(terms), price, most)
        terms, before = [term for term, kept in zip(pool, chosen, strict=True) if kept], terms
        if terms == before:
            break
    return terms


def _has_rare_class(targets: np.ndarray) -> bool:
    shares = np.append(targets.mean(axis=1), 1 - targets.mean(axis=1).sum())
    return bool(np.isin(targets, (0, 1)).all() and shares.min() < _RARE)


def _price(term: Term, atoms: _Atoms, arms: range) -> float:
    """The F statistic that a term needs, which grows with the number of terms of its form.

    This is the risk inflation criterion, eased for terms in one column, which are often real.
    The arm is no extra factor: a missed modifier of the effect biases it wherever overlap is poor.
    """
    kinds, width = [atoms.kind[atom] for atom in term if atom not in arms], arms.stop
    if len(kinds) <= 1:
        return 1.6 * math.log(8 * width + 3) if any(kinds) else max(3.0, math.log(width))
    forms = math.prod(width * {_LINE: 1, _HALF: 2}.get(kind, 30) for kind in kinds)
    return 2 * math.log(forms / math.factorial(len(kinds)) + 3)


def _shortlist(
    table: np.ndarray, atoms: _Atoms, parents: list[Term], residual: np.ndarray
) -> set[Term]:
    """The products of a parent and an atom that correlate most with the residual."""
    factors = _products(table, parents)
    residual = (residual / max(residual.std(), 1e-300)).astype(table.dtype)
    score = sum(((factors * row) @ table.T) ** 2 for row in residual)
    score = score / (factors**2 @ (table**2).T + 1e-3)
    parent, atom = np.unravel_index(np.argsort(-score, axis=None, kind="stable"), score.shape)
    # A column's atoms are much alike, so a parent takes its line, half, best curve and best step.
    kind = np.digitize(atoms.kind[atom], [_HALF, _SQUARE, _STEP])
    family = 4 * (parent * len(table) + atoms.column[atom]) + kind
    best = np.sort(np.unique(family, return_index=True)[1])[:_SHORTLIST]
    return {tuple(sorted((*parents[parent[k]], int(atom[k])))) for k in best}


def _neighbours(atoms: _Atoms, terms: list[Term]) -> set[Term]:
    """Each term with one atom moved to the next knot, or straightened."""
    return {
        tuple(sorted((*term[:k], other, *term[k + 1 :])))
        for term in terms
        for k, atom in enumerate(term)
        for other in (atom - 1, atom + 1, int(atoms.column[atom]))
        if 0 <= other < len(atoms.column) and atoms.column[other] == atoms.column[atom]
    }


def _select(
    values: np.ndarray, targets: np.ndarray, start: int, price: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add and drop the centred unit rows of `values`, from the first `start`, at these prices.

    Returns which are kept, and the residual.
    """
    count, n = values.shape
    joined = np.vstack([values, targets])
    gram, chosen = (
        _swept(joined @ joined.T, np.arange(start), entering=True),
        np.arange(count) < start,
    )
    floor = 1e-12 * np.sum(targets**2) + 1e-300
    for _ in range(2 * most):
        pivot = np.diag(gram)[:count]
        noise = max(np.trace(gram[count:, count:]), floor) / len(targets) / max(n - chosen.sum(), 1)
        # This one ratio is the F statistic both to enter and to leave.
        gain = (gram[:count, count:] ** 2).sum(axis=1) / np.maximum(np.abs(pivot), 1e-12) / noise
        # Leaving at 0.99 of the price keeps a term at the margin from going in and out for ever.
        drop = np.where(chosen, 0.99 * price - gain, 0)
        add = np.where(~chosen & (pivot > 1e-3) & (chosen.sum() < most), gain - price, 0)
        merit = drop if drop.max() > 0 else add
        if merit.max() <= 0:
            break
        best = merit.argmax()
        chosen[best] ^= True
        gram = _swept(gram, np.array([best]), entering=chosen[best])
    return chosen, targets - gram[count:, :count][:, chosen] @ values[chosen]


def _swept(gram: np.ndarray, block: np.ndarray, entering: bool) -> np.ndarray:
    """The sweep operator, which moves the terms in `block` into or out of a regression.

    With the terms S in, the matrix holds minus the inverse of S's Gram matrix on S, the slopes of
    every other row on S beside that, and the products of those rows' residuals in the rest.
    """
    inverse = np.linalg.inv(gram[np.ix_(block, block)])
    solved = inverse @ gram[block]
    swept = gram - gram[:, block] @ solved
    swept[block] = solved if entering else -solved
    swept[:, block] = swept[block].T
    swept[np.ix_(block, block)] = -inverse
    return swept
