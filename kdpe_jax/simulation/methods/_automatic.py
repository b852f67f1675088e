"""One-step estimators that find their influence function with no derivation."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.stats import norm

from ...flow import Density, Outcome, Sample
from ...inference import Estimand, clipped, differentiate
from ._lasso import lasso
from ._method import AbstractMethod, Estimates, one_step, require_means, require_size, stacked

_FOLDS = 5
_PRODUCT_COLUMNS = 12


@final
class AutoDML(AbstractMethod):
    """Automatic debiasing (Chernozhukov, Newey and Singh, 2022), labelled "auto-dml".

    In place of an inverse propensity it weighs residuals by a lasso fit of the Riesz representer,
    cross-fitted in five folds. Each arm's terms are the columns, their squares and, up to 12
    columns, their products. For functions of means, up to 20,000 rows and 200 columns.

    Args:
        penalty: A multiple of the usual one, which is a normal quantile times each term's noise.

    Examples:
        >>> method = baselines.AutoDML()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.10
    """

    name: ClassVar[str] = "auto-dml"
    penalty: float = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        if not 0 <= self.penalty < np.inf:
            raise ValueError(f"penalty must be 0 or more; got {self.penalty}.")

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        require_size(self, sample, rows=20_000, columns=200)
        require_means(self, initial, estimands)
        # Each row's own arm stands in for the propensity, which this method does not use.
        received = jax.nn.one_hot(sample.treatment, initial.propensity.shape[1])
        start = dataclasses.replace(initial, propensity=received)
        value, gradient = differentiate(stacked(estimands), start)
        # A function of means has a gradient that is linear in y. Its slope, the loading, says how
        # much each row's mean under each arm counts.
        ends = gradient.masses["outcome"][..., jnp.array([0, -1])]
        nodes = initial.outcome_nodes
        loading = (ends[..., 1] - ends[..., 0]) / (nodes[-1] - nodes[0])
        loading = loading / jnp.where(sample.weights > 0, sample.weights, jnp.inf)[None, :, None]
        terms = _dictionary(sample)
        rows = jnp.arange(len(sample.weights))

        def representer_in(arm: Array) -> tuple[Array, Array]:
            seen = ((sample.treatment == arm) & sample.observed).astype(float)
            folds = jnp.arange(_FOLDS)[:, None] == rows[None] % _FOLDS

            def on_fold(held: Array) -> tuple[Array, Array]:
                return self._representer(terms, loading[..., arm], seen, sample.weights, held)

            fitted, converged = jax.lax.map(on_fold, folds)
            return fitted.sum(axis=0), converged.all()

        representers, converged = jax.lax.map(representer_in, jnp.arange(loading.shape[-1]))
        # The influence function is the covariates' part, plus the representer times the residual.
        residual = sample.outcome - initial.outcome_mean[rows, sample.treatment]
        phi = gradient.weights - (gradient.weights @ initial.weights)[:, None]
        phi += representers.sum(axis=0) * residual[None]
        return one_step(value, phi, sample, estimands, converged=converged.all())

    def _representer(
        self, terms: Array, loading: Array, seen: Array, weights: Array, held: Array
    ) -> tuple[Float[Array, "estimands rows"], Array]:
        """Riesz regression: minimise E[seen w^2 - 2 loading w] plus the penalty, over the other
        rows, and give w on the `held` rows.

        Unpenalised, the minimiser is loading / P(seen | x), the inverse probability weight.
        """
        weights = jnp.where(held, 0, weights)
        weights = weights / weights.sum()
        gram = (terms.T * (weights * seen)[None]) @ terms
        moments = loading * weights[None] @ terms
        level = self.penalty * norm.isf(0.05 / len(gram)) * jnp.linalg.norm(weights)
        # The constant is barely penalised. The noise is first that of a constant fit.
        levels = jnp.full(len(gram), level).at[0].multiply(0.1)
        fitted = moments[:, :1] / gram[0, 0] * seen[None]
        converged = jnp.array(False)
        for _ in range(2):
            noise = jnp.sqrt((fitted - loading) ** 2 * weights[None] @ terms**2)
            coefficients, converged = lasso(gram, moments, levels[None] * noise)
            fitted = coefficients @ terms.T * seen[None]
        return jnp.where(held[None], fitted, 0), converged


def _dictionary(sample: Sample) -> Float[Array, "rows terms"]:
    """A constant, the columns, and their squares or all of their products."""

    def standardised(x: Array) -> Array:
        size = jnp.sqrt(sample.weights @ x**2)
        x = x - (sample.weights @ x)[None]
        spread = jnp.sqrt(sample.weights @ x**2)
        return x / jnp.where(spread > 1e-9 * size, spread, jnp.inf)[None]

    x = standardised(sample.covariates)
    columns = np.arange(x.shape[1])
    if len(columns) <= _PRODUCT_COLUMNS:
        first, second = np.triu_indices(len(columns))
    else:
        first = columns
        second = columns
    return jnp.column_stack([jnp.ones(len(x)), x, standardised(x[:, first] * x[:, second])])


@final
class NumericalOneStep(AbstractMethod):
    """A one-step estimator by finite differences, labelled "numerical-one-step".

    A row's influence is the estimand's change when a little mass moves to that row: the Gateaux
    derivative, by a central difference (Frangakis et al., 2015). It needs no derivative of the
    estimand, but two evaluations a row, so it takes up to 5,000 rows.

    Args:
        step: The mass moved, as a share of what the fit already gives that row and arm.
        clip: The least propensity.

    Examples:
        >>> method = baselines.NumericalOneStep()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.10
    """

    name: ClassVar[str] = "numerical-one-step"
    step: float = eqx.field(default=1e-3, kw_only=True)
    clip: float = eqx.field(default=0.01, kw_only=True)

    def __check_init__(self) -> None:
        if not 0 < self.step < 1:
            raise ValueError(f"step must lie between 0 and 1, such as 1e-3; got {self.step}.")

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        require_size(self, sample, rows=5_000)
        start = clipped(initial, self.clip)
        evaluate = stacked(estimands)
        observation_probability = Outcome().observation_probability(start)
        located = Outcome().locate(start, sample)

        def influence(row: Array) -> Array:
            arm = sample.treatment[row]
            mass = self.step * start.weights[row] * observation_probability[row, arm]
            up = _mixed(start, sample, located, row, mass)
            down = _mixed(start, sample, located, row, -mass)
            return jnp.where(mass > 0, (evaluate(up) - evaluate(down)) / (2 * mass), 0)

        phi = jax.lax.map(influence, jnp.arange(len(observation_probability))).T
        return one_step(evaluate(start), phi, sample, estimands, converged=True)


def _mixed(density: Density, sample: Sample, located: Array, row: Array, mass: Array) -> Density:
    """(1 - mass) times the density, plus `mass` at one observation, factored again."""
    arm = sample.treatment[row]
    seen = sample.observed[row].astype(float)
    weights = (1 - mass) * density.weights
    arm_masses = weights[row] * density.propensity[row]
    probability_seen = 1 if density.observed is None else density.observed[row, arm]
    observed_mass = arm_masses[arm] * probability_seen
    arm_masses = arm_masses.at[arm].add(mass)
    law = (observed_mass * density.outcome[row, arm] + mass * located[row]) / (
        observed_mass + mass * seen
    )
    observed = density.observed
    if observed is not None:
        observed = observed.at[row, arm].set((observed_mass + mass * seen) / arm_masses[arm])
    return dataclasses.replace(
        density,
        weights=weights.at[row].add(mass),
        propensity=density.propensity.at[row].set(arm_masses / arm_masses.sum()),
        outcome=density.outcome.at[row, arm].set(law),
        observed=observed,
    )
