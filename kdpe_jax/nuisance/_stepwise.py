"""A stepwise search for products of curves and steps, in the manner of MARS (Friedman, 1991).

An atom is a function of one column: x, x^2, x^3, a hinge max(x - knot, 0) or a step 1{x > knot}. A
term is a product of up to three centred atoms. Each round of the search shortlists terms that
correlate with the residual, then adds and drops them by their F statistics (Efroymson, 1960), and
moves each step to where it fits best.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

# The atoms in a product, in increasing order. The empty product is the constant.
Term = tuple[int, ...]

# A half is the step at the median. Like a line it enters with no knot chosen, so it costs less.
_LINE, _HALF, _SQUARE, _CUBE, _HINGE, _STEP = range(6)
_DEGREE = 3
_ALL_PAIRS = 32
_ROUNDS = 8
_SHORTLIST = 150
_MOST_TERMS = 120
_RARE = 0.1
# The F statistic that moving a step needs. Along a smooth slope, some move always gains a little.
_MOVE_PRICE = 3.0
# A term of this length, once centred, is a constant with rounding error.
_FLAT = 1e-3
# By a number's bytes: the share of the targets' variance below which terms cannot be told apart.
_ROUNDING = {4: 1e-5, 8: 1e-12}
_ADD_OUTER: Any = get_blas_funcs("ger", dtype=np.float64)


class Atoms(NamedTuple):
    """Functions of one column each. The first are the columns themselves, in order."""

    column: np.ndarray
    kind: np.ndarray
    knot: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(x.T, self.knot.dtype)[self.column]
        values -= self.knot[:, None]
        # Atoms of one kind come in runs, each of which is changed in place.
        starts = np.flatnonzero(np.diff(self.kind, prepend=-1))
        for kind, run in zip(self.kind[starts], np.split(values, starts)[1:], strict=True):
            if kind in (_HALF, _STEP):
                np.greater(run, 0, out=run)
            elif kind == _HINGE:
                np.maximum(run, 0, out=run)
            elif kind != _LINE:
                run *= run if kind == _SQUARE else run * run
        return values


class FoundTerms(NamedTuple):
    """What a search found. Each term is held from `low` to `high`, and divided by its `spread`.

    Attributes:
        centre: Each atom's, as a column.
        terms: Each one's atoms, and then -1 for each that it lacks.
    """

    atoms: Atoms
    centre: np.ndarray
    terms: np.ndarray
    low: np.ndarray
    high: np.ndarray
    spread: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        terms = [tuple(term[term >= 0]) for term in self.terms]
        values = _products(self.atoms(x) - self.centre, terms).T
        return np.clip(values, self.low, self.high) / self.spread


class _Table:
    """The `values` of the atoms of `x`, as atoms by rows, less their means before any moved.

    Any `roots` are those of the rows' weights, whose mean is 1.
    """

    def __init__(self, x: np.ndarray, continuous: np.ndarray, weights: np.ndarray | None) -> None:
        self.x = x
        self.roots = None if weights is None else np.sqrt(weights / weights.mean()).astype(x.dtype)
        self.atoms = _atoms(x, continuous)
        self.values = self.atoms(x)
        self.centre = self.values.mean(axis=1, keepdims=True)
        self.values -= self.centre
        self.order = functools.cache(lambda column: np.argsort(x[:, column], kind="stable"))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.roots is None else values * self.roots

    def centred(self, values: np.ndarray) -> np.ndarray:
        """And `weighted`, so that least squares on them needs no constant and no weights."""
        means = self.weighted(self.weighted(values)).mean(axis=1, keepdims=True)
        return self.weighted(values - means)

    def move_steps(self, terms: list[Term], slopes: np.ndarray, residual: np.ndarray) -> set[int]:
        """Give each step in `terms` the knot of least squares, and return the atoms that moved.

        A knot on a grid misplaces a few rows by a whole jump, which leaves confounding behind.
        The `slopes` are targets by terms. The `residual` is targets by rows, and is kept current.
        """
        steps = {k for term in terms for k in term if self.atoms.kind[k] in (_HALF, _STEP)}
        squared = {atom for term in terms for atom in term if term.count(atom) > 1}
        moved = set()
        for atom in sorted(steps - squared):
            own = [k for k, term in enumerate(terms) if atom in term]
            others = [tuple(other for other in terms[k] if other != atom) for k in own]
            jump = self.weighted(slopes[:, own] @ _products(self.values, others))
            column = self.x[:, self.atoms.column[atom]]
            was_above = column > self.atoms.knot[atom]
            # What a row's squared error gains by being put above the knot, and not below.
            gain = (jump * (2 * residual + (2 * was_above - 1) * jump)).sum(axis=0)
            order = self.order(self.atoms.column[atom])
            ordered = column[order]
            cuts = np.flatnonzero(np.diff(ordered) > 0)
            gains = gain[~was_above].sum() - np.cumsum(gain[order])[cuts]
            if gains.max() <= _MOVE_PRICE * np.mean(residual**2):
                continue
            cut = cuts[gains.argmax()]
            middle = ordered[cut : cut + 2].mean()
            self.atoms.knot[atom] = middle if middle < ordered[cut + 1] else ordered[cut]
            is_above = column > self.atoms.knot[atom]
            residual -= (1.0 * is_above - was_above) * jump
            self.values[atom] = is_above - self.centre[atom]
            moved.add(atom)
        return moved


def search(
    x: np.ndarray,
    y: np.ndarray,
    continuous: np.ndarray,
    *,
    indicators: int,
    free_main_terms: bool,
    is_earlier: bool,
    weights: np.ndarray | None = None,
) -> FoundTerms:
    """The terms that predict the columns of `y`, as a function of standardised rows like `x`.

    The last `indicators` columns of `x` code the arm. With `free_main_terms` all its columns are
    adjusted for throughout, and left out of the result. The targets' variances need not be
    equal, nor known. If it `is_earlier` it is release 0.2's search, in which no knot moves and only
    a rare class is taken to have unequal variances.
    """
    width = x.shape[1]
    main: list[Term] = [(j,) for j in range(width)] if free_main_terms else []
    arms = range(width - indicators, width)

    def grown(precision: type) -> tuple[_Table, list[Term], float]:
        table = _Table(x.astype(precision), continuous, weights)
        return table, *_grow(table, arms, y.T, main, is_earlier)

    # Single precision halves the time, unless it explains so much that it is blind to the rest.
    table, terms, unexplained = grown(np.float32)
    if unexplained < 10 * _ROUNDING[4]:
        table, terms, _ = grown(np.float64)
    atoms = table.atoms
    terms = [term for term in terms if term not in main] or [()]
    used = sorted({atom for term in terms for atom in term})
    values = _products(table.values, terms)
    low = values.min(axis=1)
    high = values.max(axis=1)
    spread = values.std(axis=1)
    # Powers and products are held to their range here: two rare atoms that never met can give a
    # new row a thousand times any product seen. Lines go on, into places where an arm is absent.
    straight = [_is_straight(term, atoms, arms) for term in terms]
    low[straight] = -np.inf
    high[straight] = np.inf
    places = [[*map(used.index, term), *[-1] * (_DEGREE - len(term))] for term in terms]
    return FoundTerms(
        atoms=Atoms(atoms.column[used], atoms.kind[used], atoms.knot[used]),
        centre=table.centre[used],
        terms=np.array(places),
        low=low,
        high=high,
        spread=np.where(spread > 0, spread.astype(float), 1),
    )


def _is_straight(term: Term, atoms: Atoms, arms: range) -> bool:
    return [atoms.kind[atom] for atom in term if atom not in arms] in ([_LINE], [_HINGE])


def _atoms(x: np.ndarray, continuous: np.ndarray) -> Atoms:
    """A line in every column, and curves and steps in the continuous ones, knotted at quantiles."""
    rows = [(j, _LINE, 0.0) for j in range(x.shape[1])]
    count = int(np.clip(len(x) // 100, 5, 31))
    hinges = np.linspace(0, 1, 2 * min(count, 11) + 1)[1::2]
    steps = np.linspace(0, 1, 2 * count + 1)[1::2]
    for j in continuous:
        ordered = np.sort(x[:, j])
        last = len(x) - 1
        median = (ordered[last // 2] + ordered[(last + 1) // 2]) / 2
        rows += [(j, _HALF, median), (j, _SQUARE, 0.0), (j, _CUBE, 0.0)]
        for kind, shares in ((_HINGE, hinges), (_STEP, steps)):
            knots = np.unique(ordered[(last * shares).astype(int)])
            rows += [(j, kind, knot) for knot in knots[knots < ordered[-1]]]
    column, kind, knot = map(np.array, zip(*rows, strict=True))
    return Atoms(column, kind, knot.astype(x.dtype))


def _products(table: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Terms by rows, from a `table` of atoms by rows."""
    values = np.empty((len(terms), table.shape[1]), table.dtype)
    for row, term in zip(values, terms, strict=True):
        if len(term) < 2:
            row[:] = table[term[0]] if term else 1
            continue
        np.multiply(table[term[0]], table[term[1]], out=row)
        for atom in term[2:]:
            row *= table[atom]
    return values


def _grow(
    table: _Table, arms: range, targets: np.ndarray, main: list[Term], is_earlier: bool
) -> tuple[list[Term], float]:
    """Each round shortlists relatives of the terms found so far, and selects among them.

    Also returns the share of the targets' variance that they leave.
    """
    atoms = table.atoms
    shortlist = _Shortlist(table)
    price_of = functools.cache(lambda term: 0 if term in main else _price(term, atoms, arms))
    is_uneven = not is_earlier or _has_rare_class(targets)
    targets = table.centred(targets)
    targets = (targets / max(np.linalg.norm(targets), 1e-300)).astype(table.x.dtype)
    terms = []
    moved: set[int] = set()
    residual = targets
    always = [(j,) for j in (range(arms.stop) if arms.stop <= _ALL_PAIRS else arms)]
    for _ in range(_ROUNDS):
        parents = _parents(atoms, terms) | {(), *always}
        pool = shortlist(sorted(parents), residual) | _neighbours(atoms, terms)
        # Two steps may have moved to one knot, so their terms have to earn their places again.
        settled = [term for term in terms if moved.isdisjoint(term)]
        pool = settled + sorted((pool | parents | {*main, *terms}) - {(), *settled})
        price = np.array([price_of(term) for term in pool])
        most = len(main) + min((len(table.x) - len(main)) // 12, _MOST_TERMS)
        values = table.centred(_products(table.values, pool))
        lengths = np.maximum(np.sqrt(np.vecdot(values, values)), _FLAT)
        values /= lengths[:, None]
        if is_uneven:
            # A term on one or two events or outliers has a huge F statistic by chance. Its price
            # rises by the ratio of its sandwich variance to the one that the statistic assumes.
            squares = (residual**2).sum(axis=0)
            price = price * np.maximum(values**2 @ squares / max(squares.mean(), 1e-30), 1)
        chosen, slopes = _select(values, targets, start=len(settled), price=price, most=most)
        residual = targets - slopes @ values
        before = terms
        terms = [term for term, kept in zip(pool, chosen, strict=True) if kept]
        if not is_earlier:
            moved = table.move_steps(terms, (slopes / lengths)[:, chosen], residual)
        if terms == before and not moved:
            break
    return terms, float(np.sum(residual**2))


def _parents(atoms: Atoms, terms: list[Term]) -> set[Term]:
    """What may gain an atom: a term with room, a term less one atom, or a line in its columns."""
    with_room = {term for term in terms if len(term) < _DEGREE}
    less_one = {term[:k] + term[k + 1 :] for term in terms for k in range(len(term))}
    lines = {(int(atoms.column[atom]),) for term in terms for atom in term}
    return with_room | less_one | lines


def _has_rare_class(targets: np.ndarray) -> bool:
    shares = np.append(targets.mean(axis=1), 1 - targets.mean(axis=1).sum())
    return bool(np.isin(targets, (0, 1)).all() and shares.min() < _RARE)


def _price(term: Term, atoms: Atoms, arms: range) -> float:
    """The F statistic that a term needs, which grows with the number of terms of its form.

    This is the risk inflation criterion, 2 log p among p candidates (Foster and George, 1994),
    eased for terms in one column, which are often real.

    The arm is no extra factor: a missed modifier of the effect biases it wherever overlap is poor.
    """
    kinds = [atoms.kind[atom] for atom in term if atom not in arms]
    width = arms.stop
    if len(kinds) <= 1:
        return 1.6 * math.log(8 * width + 3) if any(kinds) else max(3.0, math.log(width))
    forms = math.prod(width * {_LINE: 1, _HALF: 2}.get(kind, 30) for kind in kinds)
    return 2 * math.log(forms / math.factorial(len(kinds)) + 3)


class _Shortlist:
    """Finds the products of a parent and an atom that correlate most with a residual.

    A product t scores (t . residual)^2 / (t . t). `sizes` keeps each parent's denominators.
    """

    def __init__(self, table: _Table) -> None:
        atoms = table.atoms
        self.table = table.values
        self.weighted = table.weighted
        self.squares = table.values**2
        self.sizes = {}
        # A column's atoms are much alike, so a parent takes its line, half, best curve and best
        # step. The atoms of each such family lie together.
        family = 4 * atoms.column + np.digitize(atoms.kind, [_HALF, _SQUARE, _STEP])
        starts = np.flatnonzero(np.diff(family, prepend=-1))
        counts = np.diff(starts, append=len(family))
        self.families = starts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)

    def __call__(self, parents: list[Term], residual: np.ndarray) -> set[Term]:
        factors = self.weighted(_products(self.table, parents))
        new = [k for k, parent in enumerate(parents) if parent not in self.sizes]
        sizes = factors[new] ** 2 @ self.squares.T + 1e-3
        self.sizes |= {parents[k]: size for k, size in zip(new, sizes, strict=True)}
        residual = residual / max(residual.std(), 1e-30)
        score = sum(((factors * row) @ self.table.T) ** 2 for row in residual)
        score = (score / np.array([self.sizes[parent] for parent in parents]))[:, self.families]
        best = np.argsort(-score.max(axis=2), axis=None, kind="stable")[:_SHORTLIST]
        parent, family = np.divmod(best, len(self.families))
        atom = self.families[family, score[parent, family].argmax(axis=1)]
        return {tuple(sorted((*parents[p], int(a)))) for p, a in zip(parent, atom, strict=True)}


def _neighbours(atoms: Atoms, terms: list[Term]) -> set[Term]:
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

    A term's F statistic is the change in the residual sum of squares when it enters or leaves, over
    the residual variance. In the swept matrix that change is (its target's entry)^2 / |pivot|.

    The `targets` have a sum of squares of 1. Returns which are kept, and the targets' slopes.
    """
    count, n = values.shape
    across = targets @ values.T
    gram = np.block([[values @ values.T, across.T], [across, targets @ targets.T]]).astype(float)
    gram = _swept(gram, start)
    chosen = np.arange(count) < start
    for _ in range(2 * most):
        pivot = np.diag(gram)[:count]
        residual_squares = max(np.trace(gram[count:, count:]), _ROUNDING[values.itemsize])
        noise = residual_squares / len(targets) / max(n - chosen.sum(), 1)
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
        _sweep(gram, int(best), entering=chosen[best])
    return chosen, (gram[count:, :count] * chosen).astype(values.dtype)


def _swept(gram: np.ndarray, count: int) -> np.ndarray:
    """The sweep operator (Goodnight, 1979), which moves the first `count` terms into a regression.

    With the terms S in, the matrix holds minus the inverse of S's Gram matrix on S, the slopes of
    every other row on S beside that, and the products of those rows' residuals in the rest.
    """
    inverse = np.linalg.inv(gram[:count, :count])
    solved = inverse @ gram[:count, count:]
    rest = gram[count:, count:] - gram[count:, :count] @ solved
    return np.ascontiguousarray(np.block([[-inverse, solved], [solved.T, rest]]))


def _sweep(gram: np.ndarray, term: int, entering: bool) -> None:
    """Move one more term in or out, in place."""
    row = gram[term].copy()
    pivot = gram[term, term]
    _ADD_OUTER(-1 / pivot, row, row, a=gram.T, overwrite_a=True)
    gram[term] = gram[:, term] = row / (pivot if entering else -pivot)
    gram[term, term] = -1 / pivot
