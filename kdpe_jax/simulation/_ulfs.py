"""The flow as a method of a study: our default, and the paper's algorithm."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..flow import (
    AbstractKernel,
    AbstractRule,
    Density,
    DensityPlateau,
    Gaussian,
    Outcome,
    ProjectionFlow,
    Sample,
    solve,
)
from ..flow._compile import compiled
from ..flow._factors import SHAPE, factors_of
from ..inference import default_kernel, influence
from ..inference._debias import BANDWIDTH, RANK, make_design, reachable_rank, run_flows
from ..inference._estimands import Estimand, is_function_of_means
from ..inference._learned import designs_for, read_weights
from ._method import DEFAULTS, AbstractMethod, Estimates, plug_in, stacked

_default_kernel = compiled(default_kernel)


def paper_kernel() -> Gaussian:
    return Gaussian(0.5**0.5)


@final
class ULFS(AbstractMethod):
    """The default flow and standard errors of `kdpe.fit`, labelled "ulfs-kdpe".

    With a continuous outcome, quantiles and users' functions get the flow with features of the
    outcome's shape. Here it starts from a normal law, where `fit` starts from a histogram.

    Args:
        bandwidth: Of `default_kernel`.
        stop: The stopping rule.
        rank: The number of features. In a study the default is chosen on its first replicate.
        kernel_weights: The weights of the outcome kernel's parts, as in `kdpe.fit`.
    """

    name: ClassVar[str] = "ulfs-kdpe"
    bandwidth: ArrayLike = eqx.field(default=BANDWIDTH, kw_only=True)
    stop: AbstractRule | None = eqx.field(default=None, kw_only=True)
    rank: int | None = eqx.field(default=None, kw_only=True)
    kernel_weights: Mapping[str, ArrayLike] | None = eqx.field(default=None, kw_only=True)
    _defaults: int = eqx.field(static=True, default=DEFAULTS, kw_only=True, repr=False)

    def _as_of(self, defaults: int) -> Self:
        return dataclasses.replace(self, _defaults=defaults)

    def _sized_for(self, pilot: Sample) -> Self:
        if self.rank is not None:
            return self
        kernel = _default_kernel(pilot, self.bandwidth)
        rank = reachable_rank(pilot, kernel, self.stop, read_weights(self.kernel_weights))
        return dataclasses.replace(self, rank=rank)

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        kernel, arms = default_kernel(sample, self.bandwidth), initial.propensity.shape[1]
        design = make_design(sample, kernel, arms=arms, rank=self.rank or RANK)
        weights = read_weights(self.kernel_weights) if self._defaults > 1 else None
        designs = designs_for(design, initial, sample, weights)
        binary, parts = len(initial.outcome_nodes) == 2, {}
        features = [Outcome() if binary or is_function_of_means(e) else SHAPE for e in estimands]
        for outcome in dict.fromkeys(features):
            own = [k for k, needed in enumerate(features) if needed == outcome]
            together, factors = stacked([estimands[k] for k in own]), factors_of(initial, outcome)
            if not _reads_other_factors(together, initial):
                factors = factors[:1]
            debiased = run_flows(initial, sample, designs, factors, {"stop": self.stop})
            read = influence(debiased, together)
            parts |= {k: (read.value[j], read.se[j], debiased.converged) for j, k in enumerate(own)}
        return Estimates(*map(jnp.stack, zip(*(parts[k] for k in sorted(parts)), strict=True)))


def _reads_other_factors(estimand: Estimand, density: Density) -> bool:
    """Whether any operation of the estimand touches the propensity or the missingness."""

    def of(propensity: jax.Array, observed: jax.Array | None) -> jax.Array:
        return estimand(dataclasses.replace(density, propensity=propensity, observed=observed))

    program = jax.make_jaxpr(of)(density.propensity, density.observed).jaxpr
    return any(v is given for step in program.eqns for v in step.invars for given in program.invars)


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
        return plug_in(end.density, sample, estimands, end.converged)
