"""The paper's centring: the kernel projected to mean zero under the joint law."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._base import AbstractFlow, Coefficients, Field
from ._density import Density, bounded, log_mass
from ._features import FeatureMap
from ._kernels import AbstractKernel
from ._precision import require_float64
from ._sample import Sample


@final
class ProjectionFlow(AbstractFlow):
    """The flow of the joint law under the kernel K - m_P m_P' / |m_P|^2.

    Args:
        initial: A density with X on the sample's rows or on a quadrature grid.
        sample: The observations, with no outcome missing.
        kernel: A kernel on the vector (x, a, y).
        rank: The number of features.
        hold_covariates: Renormalise within each x, so that the law of X stays fixed. X must be
            on the sample's rows, and the likelihood is then no longer sure to rise.
        bound: Keep every conditional probability of A and of Y in [bound, 1 - bound].

    Examples:
        >>> joint = jax.jit(lambda *given: flow.ProjectionFlow(*given, flow.Gaussian(1.0), rank=8))
        >>> bool(abs(flow.vector_field(joint(initial, sample)).sum()) < 1e-12)
        True
    """

    initial: Density
    sample: Sample
    at_atoms: Float[Array, "grid arms nodes rank"]
    at_rows: Float[Array, "rows rank"]
    second_moment: Float[Array, "rank rank"]
    trace_error: Float[Array, ""]
    hold_covariates: bool = eqx.field(static=True)
    bound: float = eqx.field(static=True)

    def __init__(
        self,
        initial: Density,
        sample: Sample,
        kernel: AbstractKernel,
        *,
        rank: int = 128,
        hold_covariates: bool = False,
        bound: float = 0.0,
    ) -> None:
        require_float64((initial, sample))
        shape = initial.outcome.shape
        grid, arms, nodes = shape
        if hold_covariates and grid != len(sample.weights):
            raise ValueError("hold_covariates=True needs a density with X on the sample's rows.")
        if not 0 <= bound < 1 / max(arms, nodes):
            raise ValueError(f"bound must lie in [0, {1 / max(arms, nodes):.3g}); got {bound}.")
        if initial.observed is not None:
            raise ValueError("ProjectionFlow takes no missing outcomes; use ConditionalFlow.")
        x, a, y = jnp.indices(shape).reshape(3, -1)
        atoms = jnp.column_stack([initial.covariates[x], a.astype(float), initial.outcome_nodes[y]])
        outcome = jnp.where(sample.observed, sample.outcome, jnp.nan)
        rows = jnp.column_stack([sample.covariates, sample.treatment.astype(float), outcome])
        weights = jnp.concatenate([initial.weights[x] / (arms * nodes), sample.weights])
        feature_map = FeatureMap(kernel, jnp.concatenate([atoms, rows]), weights, rank)
        self.initial = initial
        self.sample = sample
        self.at_atoms = feature_map(atoms).reshape(*shape, -1)
        self.at_rows = feature_map(rows)
        self.second_moment = self.at_rows.T @ (sample.weights[:, None] * self.at_rows)
        trace = sample.weights @ jax.vmap(kernel)(rows, rows)
        self.trace_error = jnp.maximum(1 - jnp.trace(self.second_moment) / trace, 0)
        self.hold_covariates = hold_covariates
        self.bound = bound

    def origin(self) -> Coefficients:
        return jnp.zeros((1, self.at_rows.shape[1]))

    def _tilt(self, coefficients: Coefficients) -> tuple[Density, Array]:
        """The tilted density, and the log normaliser of each node of X."""
        initial = self.initial
        logits = log_mass(initial.outcome) + self.at_atoms @ coefficients[0]
        by_arm = log_mass(initial.propensity) + jax.nn.logsumexp(logits, axis=2)
        normaliser = jax.nn.logsumexp(by_arm, axis=1)
        weights = initial.weights
        if not self.hold_covariates:
            by_node = log_mass(weights) + normaliser
            weights = jax.nn.softmax(by_node)
            normaliser = jax.nn.logsumexp(by_node)
        propensity = bounded(jax.nn.softmax(by_arm), self.bound)
        outcome = bounded(jax.nn.softmax(logits), self.bound)
        moved = eqx.tree_at(
            lambda d: (d.weights, d.propensity, d.outcome), initial, (weights, propensity, outcome)
        )
        return moved, normaliser

    def centre(self, density: Density, vector: Array) -> Array:
        """Project coefficients onto those of functions with mean zero under `density`.

        With e = E[f], the kernel's mean embedding, v goes to v - e (e . v) / (e . e).
        """
        embedding = density.masses.reshape(-1) @ self.at_atoms.reshape(-1, len(vector))
        return vector - embedding * (embedding @ vector) / (embedding @ embedding)

    def field(self, coefficients: Coefficients) -> Field:
        density = self.density(coefficients)
        mean = self.centre(density, self.sample.weights @ self.at_rows)
        velocity = self.centre(density, self.second_moment @ mean)
        log_likelihood = self.sample.weights @ self.log_ratio(coefficients)
        return Field(velocity[None], mean @ velocity, log_likelihood)

    def density(self, coefficients: Coefficients) -> Density:
        return self._tilt(coefficients)[0]

    def log_ratio(self, coefficients: Coefficients) -> Float[Array, " rows"]:
        return self.at_rows @ coefficients[0] - self._tilt(coefficients)[1]

    def direction(self, coefficients: Coefficients) -> Array:
        return self.at_atoms @ self.field(coefficients).velocity[0]
