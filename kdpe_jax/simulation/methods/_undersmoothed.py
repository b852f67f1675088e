"""Plug-ins from a highly adaptive fit of the outcome, penalised less than prediction calls for."""

import abc
import dataclasses
import itertools
from collections.abc import Sequence
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...flow import Density, Outcome, Sample, eigenpairs
from ...inference import Estimand, clipped
from ._lasso import lasso
from ._method import AbstractMethod, Estimates, plug_in, require_means, require_size, stacked

_FOLDS = 5
_COLUMNS = 30


class _AbstractUndersmoothed(AbstractMethod):
    _most_rows: eqx.AbstractClassVar[int]
    knots: eqx.AbstractVar[int]
    clip: float = eqx.field(default=0.01, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.knots, int) or self.knots < 1:
            raise ValueError(f"knots must be a whole number, at least 1; got {self.knots!r}.")

    @abc.abstractmethod
    def _means(
        self, sample: Sample, observation_probability: Array
    ) -> tuple[Float[Array, "rows arms"], Array]:
        """The undersmoothed fit, and whether it met its criterion."""

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        require_size(self, sample, rows=self._most_rows, columns=_COLUMNS)
        require_means(self, initial, estimands)
        start = clipped(initial, self.clip)
        mean, converged = self._means(sample, Outcome().observation_probability(start))
        # Two nodes carry any mean. A fit may lie outside them, but clipping would undo its scores.
        ends = start.outcome_nodes[jnp.array([0, -1])]
        upper = (mean - ends[0]) / (ends[1] - ends[0])
        masses = jnp.stack([1 - upper, upper], axis=-1)
        fitted = dataclasses.replace(start, outcome=masses, outcome_nodes=ends)
        # This fit's own residuals are too small to give a standard error.
        estimates = plug_in(start, sample, estimands, converged=converged)
        return estimates._replace(value=stacked(estimands)(fitted))


@final
class UndersmoothedHAL(_AbstractUndersmoothed):
    """The undersmoothed highly adaptive lasso, labelled "hal", by least squares.

    Its terms are steps in one column or two, alone and times each arm (Benkeser and van der Laan,
    2016). Cross-validation picks some of them. The penalty then falls until each has a score within
    1 / log n standard errors of zero. The standard error is AIPW's, from the initial fit. For
    functions of means, up to 10,000 rows and 30 columns.

    Args:
        knots: The number of steps. With several columns, a third of them are in pairs.
        clip: The least propensity.

    Examples:
        >>> method = baselines.UndersmoothedHAL()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.02
    """

    name: ClassVar[str] = "hal"
    _most_rows: ClassVar[int] = 10_000
    knots: int = eqx.field(static=True, default=120, kw_only=True)

    def _means(self, sample: Sample, observation_probability: Array) -> tuple[Array, Array]:
        count, arms = observation_probability.shape
        steps = jnp.column_stack([jnp.ones(count), _steps(sample.covariates, self.knots)])
        # One copy of the steps is shared, and each arm but the first has a copy of its own.
        codes = jnp.eye(arms).at[:, 0].set(1)
        at_arms = (codes[None, :, :, None] * steps[:, None, None]).reshape(count, arms, -1)
        rows = jnp.arange(count)
        weights = sample.weights * sample.observed
        x = at_arms[rows, sample.treatment]
        y = sample.outcome
        # Each arm's level is free.
        penalised = jnp.asarray(np.arange(x.shape[1]) % steps.shape[1] > 0, float)

        def fit(weights: Array, penalties: Array, tolerance: float) -> tuple[Array, Array]:
            weighted = x.T * (weights / weights.sum())[None]
            moments = jnp.broadcast_to(weighted @ y, penalties.shape)
            return lasso(weighted @ x, moments, penalties, tolerance)

        spread = jnp.sqrt(jnp.cov(y, aweights=weights))
        levels = spread * np.geomspace(0.3, 0.002, 12)
        path = levels[:, None] * penalised[None]

        def held_out(held: Array) -> Array:
            coefficients = fit(jnp.where(held, 0, weights), path, tolerance=0.02)[0]
            return (y[None] - coefficients @ x.T) ** 2 @ jnp.where(held, weights, 0)

        folds = jnp.arange(_FOLDS)[:, None] == rows[None] % _FOLDS
        best = jax.lax.map(held_out, folds).sum(axis=0).argmin()
        first = fit(weights, path[best][None], tolerance=1e-3)[0][0]
        # At a lasso's solution every chosen term's score equals the penalty.
        chosen = (first != 0) & (penalised > 0)
        share = weights / weights.sum()
        standard_errors = jnp.sqrt((share * (y - x @ first)) ** 2 @ x**2)
        bound = standard_errors.min(where=chosen, initial=jnp.inf) / jnp.log(sample.size)
        penalties = jnp.where(chosen, jnp.minimum(levels[best], bound), jnp.inf)
        coefficients, converged = fit(
            weights, jnp.where(penalised > 0, penalties, 0)[None], tolerance=0.02
        )
        return at_arms @ coefficients[0], converged


def _steps(x: Array, count: int) -> Float[Array, "rows steps"]:
    """1{x_j > c} at evenly spaced quantiles, then products of two such at one row's values."""
    rows, columns = x.shape
    pairs = np.array(list(itertools.combinations(range(columns), 2)), int).reshape(-1, 2)
    in_pairs = count // 3 if len(pairs) else 0
    each = max((count - in_pairs) // max(columns, 1), 1)
    cuts = jnp.sort(x, axis=0)[(np.arange(1, each + 1) * rows) // (each + 1)]
    pairs = np.resize(np.random.default_rng(0).permutation(pairs), (in_pairs, 2))
    corners = x[np.linspace(0, rows - 1, in_pairs, dtype=int)[:, None], pairs]
    singles = (x[:, None] > cuts[None]).reshape(rows, -1)
    return jnp.column_stack([singles, (x[:, pairs] >= corners[None]).all(axis=-1)]).astype(float)


@final
class UndersmoothedHAR(_AbstractUndersmoothed):
    """Undersmoothed highly adaptive ridge, labelled "har".

    This is ridge regression on steps in every subset of the columns and arms, by their kernel
    (Schuler, Hagemeister and van der Laan, 2024). The penalty falls from its leave-one-out choice
    until each arm's mean has an efficient score within 1 / log n standard errors of zero. The
    standard error is AIPW's. For functions of means, up to 2,000 rows and 30 columns.

    Args:
        knots: How many rows the steps are placed at.
        clip: The least propensity.

    Examples:
        >>> method = baselines.UndersmoothedHAR()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.09
    """

    name: ClassVar[str] = "har"
    _most_rows: ClassVar[int] = 2_000
    knots: int = eqx.field(static=True, default=64, kw_only=True)

    def _means(self, sample: Sample, observation_probability: Array) -> tuple[Array, Array]:
        rows = jnp.arange(len(observation_probability))
        arms = observation_probability.shape[1]
        shared = adaptive_kernel(sample.covariates, self.knots)
        shared = shared / (sample.weights @ jnp.diag(shared))
        # A step may be shared by the arms or belong to one. Their levels are all but free.
        same = jax.nn.one_hot(sample.treatment, arms).T
        at_arms = shared[None] * (1 + same[:, None]) + 10 * same[:, None]
        root = jnp.sqrt(sample.weights * sample.observed)
        centre = jnp.average(sample.outcome, weights=root**2)
        values, vectors = eigenpairs(root[:, None] * at_arms[sample.treatment, rows] * root[None])
        ridges = np.geomspace(1, 1e-6, 37)
        # Kernel ridge has the duals (K + ridge)^-1 y. A row's leave-one-out residual is its dual
        # over its diagonal entry in that inverse.
        shrink = 1 / (jnp.maximum(values, 0)[None] + ridges[:, None])
        duals = (shrink * ((root * (sample.outcome - centre)) @ vectors)[None]) @ vectors.T
        best = ((duals / (shrink @ vectors.T**2)) ** 2).sum(axis=1).argmin()
        # A weighted residual is the ridge times the dual. The noise is that of the best fit.
        residuals = ridges[:, None] * duals * root[None]
        clever_covariates = same / observation_probability.T
        bounds = jnp.sqrt(clever_covariates**2 @ residuals[best] ** 2) / jnp.log(sample.size)
        solved = (jnp.abs(residuals @ clever_covariates.T) <= bounds[None]).all(axis=1)
        solved &= jnp.arange(len(ridges)) >= best
        chosen = jnp.where(solved.any(), solved.argmax(), len(ridges) - 1)
        return centre + (at_arms @ (root * duals[chosen])).T, solved.any()


def adaptive_kernel(x: Float[Array, "rows columns"], knots: int) -> Float[Array, "rows rows"]:
    """The sum over knots of 2^(how many columns have both points at or above the knot)."""

    def add(total: Array, knot: Array) -> tuple[Array, None]:
        above = (x >= knot[None]).astype(float)
        return total + jnp.exp2(above @ above.T), None

    chosen = np.linspace(0, len(x) - 1, min(knots, len(x)), dtype=int)
    return jax.lax.scan(add, jnp.zeros((len(x), len(x))), x[chosen])[0]
