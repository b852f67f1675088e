"""The model of a whole density on a grid: one treatment at one time, and any smooth estimand.

Its regressions are the density's factors. Its summary is the `Density`, and a gradient is a
`Gradient` in the weights and the factors' masses.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._defaults import Defaults
from .._support import on_host
from ..flow import Density, Outcome, Sample, compiled_quickly
from ..inference import (
    Debiased,
    Flows,
    Gradient,
    Laws,
    arm_counts,
    arm_terms,
    as_debiased,
    clipped,
    density_of,
    density_terms,
    differentiate,
    efficient_influence,
    efficient_parts,
    factor_features,
    factor_regressions,
    least_favourable_step,
    target_arm_means,
)
from ..problems import (
    COMPARATORS,
    TMLE_STEPS,
    TMLE_TOLERANCE,
    AbstractModel,
    Comparator,
    Comparison,
    End,
    Kernel,
    Problem,
    Reader,
    Stage,
    Terms,
    arm_stage,
)

# Each function of the covariates that an estimand weighs by adds a copy of the clever covariates.
_MOST_LOADINGS = 8
_NEGLIGIBLE = 0.01


class DensityDiagnostics(NamedTuple):
    """Of one number.

    Attributes:
        final_residuals: What each subject's final residual counts for.
        reliance: How much it depends on the outcome's law in each row and arm.
        uses_weights: Whether it depends on the rows' weights.
        by_node: Its gradient in each arm's masses on the outcome's nodes, over all rows.
    """

    final_residuals: Array
    reliance: Array
    uses_weights: Array
    by_node: Array


@final
class DensityModel(AbstractModel):
    """The initial density and its sample, with no covariates in either.

    Attributes:
        dispersion: That of the outcome's regression.
        has_shape: Whether the outcome's flow corrects its whole law, and not only its mean.
        clever_from: The density and sample that the clever covariates are made from.
        clip: The least probability that the classical estimators divide by.
    """

    initial: Density
    sample: Sample
    dispersion: np.ndarray
    design_effect: np.ndarray
    clever_from: tuple[Density, Sample]
    has_shape: bool = eqx.field(static=True)
    clip: float = eqx.field(static=True)
    defaults: Defaults = eqx.field(static=True)

    @property
    def weights(self) -> Array:
        return on_host(self.sample.weights)

    def pose(self, kernel: Kernel) -> Problem:
        shared = kernel.features["covariates"]
        features = factor_features(shared, *self.clever_from, kernel.weights, self.defaults)
        outcome = Outcome(gaussians=self.defaults.shape_bumps if self.has_shape else 0)
        regressions = factor_regressions(self.initial, self.sample, features, outcome)
        dispersion = jax.device_put(self.dispersion)
        regressions["outcome"] = dataclasses.replace(regressions["outcome"], dispersion=dispersion)
        return Problem(self, regressions, ("covariates",) * len(regressions))

    def summary(self, laws: Laws) -> Density:
        return density_of(laws, self.initial)

    def at_end(self, flows: Flows) -> End:
        debiased = as_debiased(
            self.initial,
            self.sample,
            flows,
            defaults=self.defaults,
            design_effect=self.design_effect,
        )
        return End(summary=debiased.density, state=debiased.density, shared=debiased)

    def influence(self, flows: Flows, end: End, gradient: Gradient) -> Terms:
        return _influence(end.shared, gradient)

    def unspanned(self, end: End, gradients: Iterable[Gradient]) -> np.ndarray | None:
        """The representer is h(x) / g, with h the gradient in a row's law of the outcome.

        The clever covariates have those whose h is a mixture of the propensities.
        """
        weights = np.asarray(self.weights)
        root = np.sqrt(weights)[:, None]
        spanned = np.linalg.qr(root * np.asarray(end.summary.propensity))[0]
        loadings = []
        for gradient in gradients:
            in_masses = np.asarray(gradient.masses["outcome"])
            in_masses = (in_masses - in_masses[..., :1]).reshape(len(weights), -1)
            # This is h times the root of the weights, so that plain sums of squares are means.
            scaled = in_masses / np.where(root > 0, root, np.inf)
            scaled /= np.linalg.norm(scaled) or 1
            loadings.append(_leading(scaled - spanned @ (spanned.T @ scaled)))
        missed = _leading(np.hstack(loadings))
        if not missed.size:
            return None
        missed /= np.linalg.norm(missed, axis=0) * np.where(root > 0, root, np.inf)
        return np.column_stack([np.ones(len(weights)), missed])

    def initial_state(self) -> Density:
        return _clipped(self.initial, self.clip)

    def plug_in(self, state: Density | None = None) -> Density:
        return self.initial if state is None else state

    def efficient(self, state: Density, gradient: Gradient) -> Terms:
        found = _efficient(
            state, self.sample, gradient, self.initial, self.design_effect, self.defaults
        )
        return jax.tree.map(on_host, found)

    def one_step(self, read: Reader) -> Density | None:
        """A ratio is too curved to correct in one step when a risk is small, so its means are."""
        return _with_corrected_means(self.initial_state(), self.sample) if read.is_ratio else None

    def targeted(self, read: Reader) -> tuple[Density, bool]:
        """First the arms' means, then small steps along the estimand's own influence function."""
        density = _target_arm_means(self.initial_state(), self.sample)
        steps = 0
        while True:
            gradient = read.at(density)[1]
            terms = self.efficient(density, gradient)
            error = np.append(terms.centred(self.weights).influence, terms.small_counts)
            gap = abs(terms.influence.sum()) / max(float(np.linalg.norm(error)), 1e-300)
            if not gap > TMLE_TOLERANCE or steps == TMLE_STEPS:
                # A quantile's score jumps, so it may never get there. The customary 1 / log n does.
                return density, bool(gap * np.log(np.count_nonzero(self.weights)) < 1)
            density = _step(density, self.sample, gradient)
            steps += 1

    def other_comparators(self) -> dict[str, Comparator]:
        return {"plug-in": _plug_in, "unadjusted": _unadjusted}

    def stages(
        self, gradient: Gradient, *, among: int | None = None, flows: Flows | None = None
    ) -> list[Stage]:
        initial, sample, in_outcome = jax.device_get(
            (self.initial, self.sample, gradient.masses["outcome"])
        )
        received = np.eye(initial.propensity.shape[1])[sample.treatment]
        propensity = np.maximum(initial.propensity, self.clip)
        observed = 1 if initial.observed is None else np.maximum(initial.observed, self.clip)
        fitted = (initial.outcome_mean * received).sum(axis=1)
        population = {}
        if among is not None:
            share = sample.weights @ received[:, among]
            population["membership"] = received[:, among] / share
            population["relative_propensity"] = propensity[:, among] / share
        stage = arm_stage(
            weights=np.asarray(sample.weights),
            residuals=np.where(sample.observed, sample.outcome - fitted, 0),
            observed=received * sample.observed[:, None],
            probability=propensity * observed,
            signs=np.sign((in_outcome[..., -1] - in_outcome[..., 0]).sum(axis=0)),
            **population,
        )
        return [stage]


def _leading(values: np.ndarray) -> np.ndarray:
    """The first few principal components, but none that is negligible beside a length of 1."""
    if not (values.size and np.isfinite(values).all()):
        return values[:, :0]
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    return (vectors * sizes)[:, sizes > _NEGLIGIBLE][:, :_MOST_LOADINGS]


_clipped = compiled_quickly(clipped)
_target_arm_means = compiled_quickly(target_arm_means)


@compiled_quickly
def _influence(debiased: Debiased, gradient: Gradient) -> Terms:
    terms = density_terms(debiased, gradient)
    diagnostics = DensityDiagnostics(
        final_residuals=terms.final_residuals,
        reliance=jnp.ptp(gradient.masses["outcome"], axis=-1),
        uses_weights=jnp.any(gradient.weights != 0),
        by_node=gradient.masses["outcome"].sum(axis=0),
    )
    return Terms(
        covariates=terms.covariates,
        regressions=terms.regressions,
        small_counts=terms.small_counts,
        scores=terms.efficient,
        diagnostics=diagnostics,
    )


@compiled_quickly
def _efficient(
    density: Density,
    sample: Sample,
    gradient: Gradient,
    initial: Density,
    design_effect: np.ndarray,
    defaults: Defaults,
) -> Terms:
    of_design, of_outcome = efficient_parts(density, sample, gradient)
    counts = arm_counts(initial, sample, design_effect, defaults)
    return Terms(
        covariates=sample.weights * of_design,
        regressions=sample.weights * of_outcome,
        small_counts=arm_terms(counts, density.outcome_nodes, gradient.masses["outcome"]),
    )


@compiled_quickly
def _with_corrected_means(density: Density, sample: Sample) -> Density:
    """Mass moves between the outcome's two ends, until each arm's mean is AIPW's."""
    _, gradient = differentiate(lambda d: d.weights @ d.outcome_mean, density)
    phi = jax.vmap(functools.partial(efficient_influence, density, sample))(gradient)
    nodes = density.outcome_nodes
    unit_shift = jnp.zeros_like(nodes).at[0].set(-1).at[-1].set(1) / (nodes[-1] - nodes[0])
    shifts = jnp.outer(phi @ sample.weights, unit_shift)
    return dataclasses.replace(density, outcome=density.outcome + shifts[None])


@compiled_quickly
def _step(density: Density, sample: Sample, gradient: Gradient) -> Density:
    return least_favourable_step(density, sample, gradient, longest=1.0)[0]


def _plug_in(model: DensityModel, read: Reader) -> Comparison:
    """A ratio borrows AIPW's relative error, since with few events the two may be far apart."""
    plain = COMPARATORS["plug-in"](model, read)
    if not read.is_ratio:
        return plain
    corrected = COMPARATORS["aipw"](model, read)
    value, gradient = read.at(corrected.summary)
    scale = read.at(plain.summary)[0] / np.where(value > 0, value, np.nan)
    scaled = jax.tree.map(lambda part: scale * np.asarray(part), gradient)
    return plain._replace(terms=lambda _: corrected.terms(scaled))


def _unadjusted(model: DensityModel, read: Reader) -> Comparison:
    density = _without_covariates(model.initial, model.sample)
    return Comparison(density, functools.partial(model.efficient, density))


@compiled_quickly
def _without_covariates(initial: Density, sample: Sample) -> Density:
    """Every row has the sample's shares of the arms, and each arm's observed outcomes."""
    arms = jax.nn.one_hot(sample.treatment, initial.propensity.shape[1]) * sample.weights[:, None]
    seen = arms.T @ Outcome().locate(initial, sample)
    shares = arms.sum(axis=0)

    def everywhere(values: Array) -> Array:
        return jnp.broadcast_to(values, (len(arms), *values.shape))

    return dataclasses.replace(
        initial,
        propensity=everywhere(shares),
        outcome=everywhere(seen / seen.sum(axis=1, keepdims=True)),
        observed=None if initial.observed is None else everywhere(seen.sum(axis=1) / shares),
    )
