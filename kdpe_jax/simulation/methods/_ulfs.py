"""The flow as a method of a study: our default, and the paper's algorithm."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._defaults import Defaults
from ..._support import is_traced
from ...estimation import TUNE_EXACT, TunedKernel, asks_for_tuning, tuned_in_batch
from ...flow import (
    AbstractKernel,
    AbstractRule,
    Density,
    DensityPlateau,
    FeatureBlocks,
    Gaussian,
    Outcome,
    ProjectionFlow,
    Sample,
    compiled_quickly,
    log_mass,
    sample_features,
    solve,
)
from ...inference import (
    Estimand,
    KernelWeights,
    as_debiased,
    default_kernel,
    density_of,
    factor_features,
    factor_regressions,
    influence,
    needs_shape,
    reachable_rank,
    read_weights,
    regressions_needed,
    run_flows,
)
from ...nuisance import Overlap, mean_shifts
from ...tables import Column, Covariates, Frame
from ..kinds import Kind
from ._method import (
    DEFAULTS,
    AbstractMethod,
    AbstractReplicate,
    Estimates,
    Flow,
    over_starts,
    plug_in,
    stacked,
)

_default_kernel = compiled_quickly(default_kernel)


def paper_kernel() -> Gaussian:
    return Gaussian(0.5**0.5)


def _starts(initial: Density, sample: Sample) -> list[Array]:
    """The outcome's laws after borrowing, and then each rival's."""
    nodes = initial.outcome_nodes
    means = initial.outcome_mean
    probability = Outcome().observation_probability(initial)
    overlap = Overlap(sample.treatment, probability, sample.weights * sample.size)
    response = jnp.where(sample.observed, sample.outcome, jnp.nan)
    two_values = (nodes[0], nodes[1]) if len(nodes) == 2 else None
    if not (shifts := mean_shifts(overlap, means, response, two_values)):
        return [initial.outcome]
    if two_values:
        tilts = jnp.stack(shifts)[..., None] * jnp.arange(2.0)[None, None, None]
        return list(jax.nn.softmax(log_mass(initial.outcome)[None] + tilts))
    slide = jnp.vectorize(functools.partial(_slid, nodes), signature="(k),()->(k)")
    return [slide(initial.outcome, shift) for shift in shifts]


def _slid(nodes: Array, masses: Array, shift: Array) -> Array:
    """Each mass moves by `shift`, and is shared between its new neighbours to keep its mean."""
    places = jnp.interp(nodes + shift, nodes, jnp.arange(len(nodes), dtype=float))
    below = jnp.minimum(places.astype(int), len(nodes) - 2)
    upper = masses * (places - below)
    return jnp.zeros_like(masses).at[below].add(masses - upper).at[below + 1].add(upper)


@final
class ULFS(AbstractMethod):
    """The default flow and standard errors of `kdpe.fit`, labelled "ulfs-kdpe".

    With a continuous outcome, quantiles and users' functions get the flow with features of the
    outcome's shape. Here it starts from a normal law, where `fit` starts from a histogram. And
    no flow is extended for an estimand that weighs rows by their covariates.

    Args:
        bandwidth: Of `default_kernel`, or "tune" or "tune-exact" to tune it on each replicate.
        stop: The stopping rule.
        rank: The number of features. In a study the default is chosen on its first replicate.
        kernel_weights: The weights of the outcome kernel's parts, as in `kdpe.fit`.

    Examples:
        >>> method = baselines.ULFS(rank=8)
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.10
    """

    name: ClassVar[str] = "ulfs-kdpe"
    _takes_padding: ClassVar[bool] = True
    bandwidth: ArrayLike | str = eqx.field(default=Defaults.bandwidth, kw_only=True)
    stop: AbstractRule | None = eqx.field(default=None, kw_only=True)
    rank: int | None = eqx.field(default=None, kw_only=True)
    kernel_weights: Mapping[str, ArrayLike] | None = eqx.field(default=None, kw_only=True)
    _defaults: int = eqx.field(static=True, default=DEFAULTS, kw_only=True, repr=False)
    _is_mixed: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if is_traced(self.bandwidth) or asks_for_tuning(self.bandwidth):
            return
        values = np.asarray(self.bandwidth)
        if values.dtype.kind not in "iuf" or not np.all((values > 0) & np.isfinite(values)):
            raise ValueError(
                f'bandwidth must be "tune", "{TUNE_EXACT}", or positive; got {self.bandwidth!r}.'
            )

    def _serves(self, kind: Kind) -> bool:
        return True

    def _in_mixed_precision(self) -> Self:
        return dataclasses.replace(self, _is_mixed=True)

    def _as_of(self, defaults: int) -> Self:
        return dataclasses.replace(self, _defaults=defaults)

    def _sized_for(self, pilot: Sample) -> Self:
        if self.rank is not None:
            return self
        if isinstance(self.bandwidth, str):  # A narrow kernel may need all that the tuner saw.
            untuned = dataclasses.replace(self, bandwidth=Defaults.bandwidth)._sized_for(pilot)
            return dataclasses.replace(self, rank=max(untuned.rank or 0, Defaults.tuning_landmarks))
        kernel = _default_kernel(pilot, self.bandwidth)
        rank, _ = reachable_rank(
            kernel,
            pilot.covariates,
            pilot.weights,
            self.stop,
            weights=read_weights(self.kernel_weights),
            defaults=Defaults(),
        )
        return dataclasses.replace(self, rank=rank)

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        starts = _starts(initial, sample) if self._defaults > 3 else [initial.outcome]
        bandwidth = self.bandwidth
        weights = read_weights(self.kernel_weights)
        residuals = "final"
        if isinstance(bandwidth, str):
            first = dataclasses.replace(initial, outcome=starts[0])
            bandwidth, weights, residuals = self._tuned(first, sample, weights)
        shared = sample_features(
            sample,
            default_kernel(sample, bandwidth),
            arms=initial.propensity.shape[1],
            rank=self.rank or Defaults.rank,
            single=self._is_mixed,
        )

        def estimates(outcome: Array) -> Estimates:
            start = dataclasses.replace(initial, outcome=outcome)
            clever = weights if self._defaults > 1 else None
            features = factor_features(shared, start, sample, clever, Defaults())
            return self._from(start, sample, features, estimands, residuals)

        return over_starts(estimates, starts, len(estimands))

    def _tuned(self, initial: Density, sample: Sample, weights: KernelWeights) -> TunedKernel:
        arms = initial.propensity.shape[1]
        # The tuner makes its own features of the covariates.
        none = FeatureBlocks.from_rows(
            sample.covariates[:, :1], sample.treatment, arms, jnp.zeros(())
        )
        features = factor_features(none, initial, sample, KernelWeights(1, 1, 1, 1), Defaults())
        names = [str(j) for j in range(sample.covariates.shape[1])]
        columns = tuple(Column(name, "number") for name in names)
        return tuned_in_batch(
            {"outcome": factor_regressions(initial, sample, features, Outcome())["outcome"]},
            [Frame(Covariates(cast(Any, sample.covariates), columns), np.zeros(0), groups=arms)],
            names,
            count=jnp.count_nonzero(sample.weights),
            weights=weights,
            stop=self.stop,
            exact=self.bandwidth == TUNE_EXACT,
            defaults=Defaults(),
        )

    def _from(
        self,
        initial: Density,
        sample: Sample,
        features: dict[str, FeatureBlocks],
        estimands: Sequence[Estimand],
        residuals: Any,
    ) -> Estimates:
        defaults = Defaults()
        # A traced estimand cannot be tried out, so one that may need the shape gets it.
        binary = len(initial.outcome_nodes) == 2
        values = {}
        errors = {}
        converged = {}
        shape = Outcome(gaussians=defaults.shape_bumps)
        outcomes = [
            Outcome() if needs_shape(e, two_values=binary) is False else shape for e in estimands
        ]
        for outcome in dict.fromkeys(outcomes):
            chosen = [k for k, needed in enumerate(outcomes) if needed == outcome]
            together = stacked([estimands[k] for k in chosen])
            regressions = factor_regressions(initial, sample, features, outcome)
            needed = regressions_needed(
                regressions, lambda laws, f=together: f(density_of(laws, initial))
            )
            regressions = {
                name: regression
                for name, regression in regressions.items()
                if name in ("outcome", *needed)
            }
            flows = run_flows(
                regressions, {"stop": self.stop}, defaults=defaults, residuals=residuals
            )
            debiased = as_debiased(initial, sample, flows, defaults=defaults)
            found = influence(debiased, together)
            for j, k in enumerate(chosen):
                values[k] = found.value[j]
                errors[k] = found.se[j]
                converged[k] = debiased.converged
        order = range(len(estimands))
        return Estimates(
            value=jnp.stack([values[k] for k in order]),
            se=jnp.stack([errors[k] for k in order]),
            converged=jnp.stack([converged[k] for k in order]),
        )

    def _of_design(self, replicate: AbstractReplicate, estimands: Sequence[Estimand]) -> Estimates:
        flow = Flow(self.bandwidth, self.stop, self.rank, self.kernel_weights, self._is_mixed)
        return replicate.by_flow(flow, estimands)


@final
class PaperULFS(AbstractMethod):
    """Algorithm 1 of the paper, labelled "paper": Euler steps of a `ProjectionFlow`.

    The paper gives no intervals; these use the efficient influence function.

    Args:
        stop: The stopping rule. Default SC1, `DensityPlateau(1e-8)`.
        step: The step in the flow's time, divided by n.
        max_steps: The iteration limit.
        kernel: On raw (x, a, y). Default exp(-|o - o'|^2).
        rank: The number of its features.
        bound: The least conditional probability.
        hold_covariates: Keep the law of X fixed, as the paper's experiments do.

    Examples:
        >>> method = baselines.PaperULFS()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.03
    """

    name: ClassVar[str] = "paper"
    stop: AbstractRule = eqx.field(default_factory=DensityPlateau, kw_only=True)
    step: float = eqx.field(default=0.01, kw_only=True)
    max_steps: int = eqx.field(default=100, kw_only=True)
    kernel: AbstractKernel = eqx.field(default_factory=paper_kernel, kw_only=True)
    rank: int = eqx.field(default=40, kw_only=True)
    bound: float = eqx.field(default=1e-3, kw_only=True)
    hold_covariates: bool = eqx.field(default=True, kw_only=True)

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        flow = ProjectionFlow(
            initial,
            sample,
            self.kernel,
            rank=self.rank,
            hold_covariates=self.hold_covariates,
            bound=self.bound,
        )
        step = self.step * len(sample.weights)
        end = solve(
            flow, stop=self.stop, solver=diffrax.Euler(), step=step, max_steps=self.max_steps
        )
        return plug_in(end.density, sample, estimands, converged=end.converged)
