"""A regression's Riesz representer: what a weighting estimator would multiply its residuals by.

The parameter moves by the mean of L times the regression's change at a query, for some loading L of
each row. With W the kept columns, a query in an arm has the representer

    alpha = 1{the row is a record in that arm} E[L | W] / P(it is one | W).

L is a product of factors, and those that are functions of W come out of the conditional mean. What
is left is most often a constant in each *cell*: an arm's records, or the rows that are no record.
Its mean is then a mixture of the cells' probabilities. Otherwise it is learned too.

A shifted column would need a ratio of densities, which is found by least squares in its place
(Chernozhukov, Newey and Singh, 2022). The terms are functions of that column's standardised
residual given W. So they are smooth in it whatever the learners are, however small the shift.
"""

import abc
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inference import dose_basis, gram_inverse
from ._data import Programmed
from ._recording import are_same

Arrays = dict[str, np.ndarray]
# The most functions of W that are learned for one regression, or that multiply a shift's terms.
_MOST_COMPONENTS = 8
# Of the standardised residual: about its 5th, 35th, 65th and 95th centiles.
_KNOTS = np.array([-1.6, -0.4, 0.4, 1.6])


def key(regression: int, part: str) -> str:
    """Of one of a regression's arrays. These names are part of the saved format."""
    return f"program/{regression + 1}/{part}"


class Factor(NamedTuple):
    """Subjects by the parameter's entries, or by 1. It `is_known` if it is a function of W."""

    values: np.ndarray
    is_known: bool


class Path(NamedTuple):
    """A loading on a regression's means in one block and arm, which moves columns by `steps`."""

    block: int
    arm: int
    factors: Sequence[Factor]
    steps: Sequence[Factor] = ()

    def product(self, *, known: bool | None = None) -> np.ndarray:
        """Of all its factors, or of those that are or are not `known`."""
        chosen = (one.values for one in self.factors if known in (None, one.is_known))
        return functools.reduce(np.multiply, chosen, np.ones((len(self.factors[0].values), 1)))


class AbstractTeacher(abc.ABC):
    """Held-out predictions from a regression's kept columns, learned among the `relevant` rows."""

    @abc.abstractmethod
    def probabilities(self, regression: int, relevant: np.ndarray) -> np.ndarray:
        """Subjects by cells."""

    @abc.abstractmethod
    def loadings(self, regression: int, targets: np.ndarray, relevant: np.ndarray) -> np.ndarray:
        """The means of `targets`, which are subjects by any number."""

    @abc.abstractmethod
    def location_and_scale(self, regression: int) -> np.ndarray:
        """Those two by its shifted columns by subjects by arms."""


def representers(
    data: Programmed,
    k: int,
    paths: list[Path],
    *,
    entries: int,
    knows_records: bool,
    learned: Arrays,
    teacher: AbstractTeacher | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Regression k's arrays "riesz" and "reach". The first leaves out the records' indicator."""
    outline = data.outlines[k]
    arms = len(outline.arms)
    loadings = np.zeros((entries, outline.blocks, data.rows, arms))
    for path in paths:
        loadings[:, path.block, :, path.arm] += path.product().T
    if teacher is not None:
        # Rows with no loading can be left out. But if W decides which those are, that would put a
        # step in the probability of being a record, unless it takes one away.
        products = (path.product(known=None if knows_records else False) for path in paths)
        relevant = np.any([data.records[k], *(one.any(axis=1) for one in products)], axis=0)
        learned[key(k, "relevant")] = relevant
        learned[key(k, "probabilities")] = teacher.probabilities(k, relevant)
        if outline.shifted:
            learned[key(k, "location and scale")] = teacher.location_and_scale(k)

    probabilities = learned[key(k, "probabilities")]
    expected = np.zeros_like(loadings)
    stepped = [one._replace(factors=[*one.factors, step]) for one in paths for step in one.steps]
    means = _conditional_means(data, k, paths + stepped, learned, teacher)
    for path, mean in zip(paths, means, strict=False):
        expected[:, path.block, :, path.arm] += mean.T
    riesz = expected / probabilities[:, :arms]
    for arm in data.arms_read(k) if outline.shifted else ():
        own = [mean for one, mean in zip(paths + stepped, means, strict=True) if one.arm == arm]
        functions = np.hstack([np.ones((data.rows, 1)), *own])
        riesz[..., arm] = _of_shifts(data, k, arm, loadings[..., arm], functions, learned)
    sizes = np.einsum("ebia,i->e", np.abs(loadings), data.weights / data.weights.sum())
    return riesz, np.tensordot(1 / np.where(sizes > 0, sizes, np.inf), np.abs(loadings), 1)


def _conditional_means(
    data: Programmed, k: int, paths: list[Path], learned: Arrays, teacher: AbstractTeacher | None
) -> list[np.ndarray]:
    """Of each path's loading, given W."""
    relevant = learned[key(k, "relevant")]
    probabilities = learned[key(k, "probabilities")]
    cells = np.where(data.records[k], data.arms[k], probabilities.shape[1] - 1)[relevant]
    means = {}
    varying = {}
    for place, path in enumerate(paths):
        rest = path.product(known=False)
        by_cell = np.zeros((probabilities.shape[1], rest.shape[1]))
        by_cell[cells] = rest[relevant]
        if are_same(rest[relevant], by_cell[cells]):
            means[place] = probabilities @ by_cell
        else:
            varying[place] = rest

    weights = data.weights * relevant
    if teacher is not None:
        targets = _leading(np.hstack([np.zeros((data.rows, 0)), *varying.values()]), weights)
        learned[key(k, "learned loadings")] = teacher.loadings(k, targets, relevant)
    if varying:
        # Least squares puts those on each path's own scale, and shrinks any that are only noise.
        terms = np.hstack([probabilities, learned[key(k, "learned loadings")]])
        solver = gram_inverse(terms.T * weights @ terms) @ (terms.T * weights)
        means |= {place: terms @ (solver @ rest) for place, rest in varying.items()}
    return [path.product(known=True) * means[place] for place, path in enumerate(paths)]


def _leading(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The first few principal components of some columns, whatever their units. Each has variance
    1, and a constant has none.
    """
    shares = weights / weights.sum()
    centred = columns - shares @ columns
    sizes = np.sqrt(shares @ columns**2)
    scaled = centred / np.where(sizes > 0, sizes, np.inf)
    variances, directions = np.linalg.eigh(scaled.T * shares @ scaled)
    kept = np.flatnonzero(variances > 1e-6)[::-1][:_MOST_COMPONENTS]
    return scaled @ directions[:, kept] / np.sqrt(variances[kept])


def standardised_residuals(data: Programmed, k: int, arm: int, learned: Arrays) -> np.ndarray:
    """Blocks by the shifted columns by subjects."""
    location, scale = learned[key(k, "location and scale")][..., arm]
    return (data.shifted(k) - location) / scale


def _of_shifts(
    data: Programmed, k: int, arm: int, loadings: np.ndarray, functions: np.ndarray, learned: Arrays
) -> np.ndarray:
    """With f the terms, alpha = f . P_n[f f' at the records]^-1 P_n[L f at the queries].

    Under a normal law with mean mu and spread s, a small step h has the representer h z / s. So the
    terms are a spline in z, z / s, and for a step in proportion to the value, z mu / s. Each is
    multiplied by the leading `functions` of W: the means of loadings, also times steps.
    """
    location, scale = learned[key(k, "location and scale")][..., arm]
    z = standardised_residuals(data, k, arm, learned)
    spline = np.delete(dose_basis(z, _KNOTS), [0, 3], axis=-1)
    steps = np.stack([z / scale, z / scale * (location - location.mean(axis=1)[:, None])], axis=-1)
    by_column = np.moveaxis(np.concatenate([spline, steps], axis=-1), 1, 2)
    of_columns = np.dstack([np.ones(loadings.shape[1:]), by_column.reshape(*z.shape[::2], -1)])

    weights = data.weights / data.weights.sum()
    of_kept = np.column_stack([np.ones(data.rows), _leading(functions, weights)])
    of_kept /= learned[key(k, "probabilities")][:, arm, None]
    terms = (of_columns[..., None] * of_kept[:, None]).reshape(*loadings.shape[1:], -1)
    gram = terms[0].T * (weights * data.members(k, arm)) @ terms[0]
    moments = np.tensordot(loadings * weights, terms, 2)
    return np.einsum("ej,bij->ebi", moments @ gram_inverse(gram), terms)
