"""Estimators built on the efficient influence function, which autodiff supplies."""

from collections.abc import Sequence
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp

from ...flow import Density, Sample
from ...inference import (
    Estimand,
    Path,
    clipped,
    differentiate,
    least_favourable_step,
    target_arm_means,
)
from ..kinds import Kind
from ._method import (
    AbstractMethod,
    AbstractReplicate,
    Estimates,
    efficient,
    one_step,
    plug_in,
    stacked,
    wald,
)


class AbstractClipped(AbstractMethod):
    _takes_padding: ClassVar[bool] = True
    clip: float = eqx.field(default=0.01, kw_only=True)


class AbstractComparator(AbstractMethod):
    """One that a fit's `compare` knows by its name."""

    _takes_padding: ClassVar[bool] = True
    clip: eqx.AbstractVar[float]

    def _serves(self, kind: Kind) -> bool:
        return self.name in kind.comparators

    def _of_design(self, replicate: AbstractReplicate, estimands: Sequence[Estimand]) -> Estimates:
        return replicate.by_comparator(self.name, self.clip, estimands)


@final
class PlugIn(AbstractClipped, AbstractComparator):
    """The estimand at the initial fit, labelled "plug-in", with AIPW's standard error.

    Examples:
        >>> method = baselines.PlugIn()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.00
    """

    name: ClassVar[str] = "plug-in"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        estimates = plug_in(clipped(initial, self.clip), sample, estimands, converged=True)
        return estimates._replace(value=stacked(estimands)(initial))


@final
class AIPW(AbstractClipped, AbstractComparator):
    """The plug-in plus P_n phi, labelled "aipw". Ratios are corrected on the log scale.

    Here phi is the efficient influence function at the initial fit. For an arm's mean, with the
    outcome's regression Q and the propensity g, that gives the mean of
    Q(a, X) + 1{A = a} (Y - Q(a, X)) / g(a | X) (Robins, Rotnitzky and Zhao, 1994).

    Propensities, and probabilities of an observed outcome, are kept at or above `clip`, here and in
    the other baselines.

    Examples:
        >>> method = baselines.AIPW()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.10
    """

    name: ClassVar[str] = "aipw"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        value, phi = efficient(clipped(initial, self.clip), sample, estimands)
        return one_step(value, phi, sample, estimands, converged=True)


@final
class TMLE(AbstractClipped, AbstractComparator):
    """Targeted maximum likelihood, labelled "tmle", with one clever covariate an arm.

    The outcome's law is tilted along 1{A = a} / g(a | X), with g the propensity, to its maximum
    likelihood (van der Laan and Rubin, 2006). For a binary outcome that is the logistic submodel.

    It solves the score of every function of the arms' means: the ATE, the risk ratio and the odds
    ratio. An estimand whose score it leaves unsolved, such as the ATT, counts as not converged.

    Examples:
        >>> method = baselines.TMLE()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.10
    """

    name: ClassVar[str] = "tmle"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        end = target_arm_means(clipped(initial, self.clip), sample)
        value, score, se = wald(end, sample, estimands)
        return Estimates(value, se, converged=jnp.abs(score) <= 1e-3 * se)


@final
class OneStepTMLE(AbstractClipped):
    """TMLE along each estimand's universal least favourable path, labelled "one-step-tmle".

    The density moves in small steps along its own current influence function until P_n phi = 0
    (van der Laan and Gruber, 2016).

    Examples:
        >>> method = baselines.OneStepTMLE()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.10
    """

    name: ClassVar[str] = "one-step-tmle"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        ends = [
            self._target(clipped(initial, self.clip), sample, estimand) for estimand in estimands
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *ends)

    def _target(self, start: Density, sample: Sample, estimand: Estimand) -> Estimates:
        def advance(path: Path) -> Path:
            gradient = jax.tree.map(lambda g: g[0], differentiate(estimand, path.density)[1])
            density, gap = least_favourable_step(path.density, sample, gradient, longest=0.05)
            return Path(density, gap, steps=path.steps + 1)

        end = jax.lax.while_loop(
            lambda path: (path.gap > 1e-6) & (path.steps < 2000),
            advance,
            Path(start, gap=jnp.array(jnp.inf), steps=jnp.array(0)),
        )
        return plug_in(end.density, sample, [estimand], converged=end.gap <= 1e-6)
