"""Estimators built on the efficient influence function, which autodiff supplies."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..flow import Density, Outcome, Propensity, Sample
from ..flow._density import bounded, log_mass
from ..flow._factors import AbstractFactor
from ..inference._estimands import Estimand, on_log_scale
from ..inference._influence import at_observations, differentiate, least_favourable
from ._method import AbstractMethod, Estimates, plug_in, stacked, wald


class _AbstractClipped(AbstractMethod):
    clip: float = eqx.field(default=0.01, kw_only=True)

    def _clipped(self, initial: Density) -> Density:
        return eqx.tree_at(lambda d: d.propensity, initial, bounded(initial.propensity, self.clip))


def _tilt(factor: AbstractFactor, density: Density, tilt: Array) -> Density:
    return factor.replace(density, jax.nn.softmax(log_mass(factor.masses(density)) + tilt))


@final
class PlugIn(_AbstractClipped):
    """The estimand at the initial fit, labelled "plug-in", with AIPW's standard error."""

    name: ClassVar[str] = "plug-in"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        clipped = plug_in(self._clipped(initial), sample, estimands, True)
        return clipped._replace(value=stacked(estimands)(initial))


@final
class AIPW(_AbstractClipped):
    """The plug-in plus P_n phi, labelled "aipw". Ratios are corrected on the log scale.

    Propensities are kept at or above `clip`, here and in the other baselines.
    """

    name: ClassVar[str] = "aipw"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        value, correction, se = wald(self._clipped(initial), sample, estimands)
        log = jnp.array([on_log_scale(estimand) for estimand in estimands])
        factor = jnp.where(log, jnp.exp(correction / value), 1)
        value = jnp.where(log, value * factor, value + correction)
        return Estimates(value, se * factor, jnp.ones(len(estimands), bool))


class _Path(NamedTuple):
    density: Density
    gap: Array
    steps: Array


@final
class TMLE(_AbstractClipped):
    """Targeted maximum likelihood, labelled "tmle", with one clever covariate an arm.

    It solves the score of every function of the arms' means: the ATE, the risk ratio and the odds
    ratio. An estimand whose score it leaves unsolved, such as the ATT, counts as not converged.
    """

    name: ClassVar[str] = "tmle"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        factor, start = Outcome(), self._clipped(initial)
        _, gradient = differentiate(lambda d: d.weights @ d.outcome_mean, start)
        clever = jax.vmap(lambda entry: least_favourable(factor, start, entry))(gradient)
        own = jax.nn.one_hot(sample.treatment, len(clever)) * sample.observed[:, None].astype(float)
        own = own * sample.weights[:, None]

        def newton(path: _Path) -> _Path:
            masses = path.density.outcome[None]
            centred = clever - (masses * clever).sum(axis=-1, keepdims=True)
            seen = jax.vmap(lambda c: at_observations(factor, path.density, sample, c))(centred)
            score = seen @ sample.weights
            information = ((masses * centred**2).sum(axis=-1) * own[None]).sum(axis=(1, 2))
            # Each arm's covariate is zero in the others, so the information is diagonal.
            gap = score / jnp.sqrt(information)
            step = jnp.clip(gap, -0.1, 0.1) / jnp.sqrt(information)
            moved = _tilt(factor, path.density, jnp.tensordot(step, clever, axes=1))
            return _Path(moved, jnp.abs(gap).max(), path.steps + 1)

        end = jax.lax.while_loop(
            lambda path: (path.gap > 1e-10) & (path.steps < 100),
            newton,
            _Path(start, jnp.array(jnp.inf), jnp.array(0)),
        )
        value, score, se = wald(end.density, sample, estimands)
        return Estimates(value, se, jnp.abs(score) <= 1e-3 * se)


@final
class OneStepTMLE(_AbstractClipped):
    """TMLE along each estimand's universal least favourable path, labelled "one-step-tmle".

    The density moves in small steps along its own current influence function until P_n phi = 0.
    """

    name: ClassVar[str] = "one-step-tmle"

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        ends = [self._target(self._clipped(initial), sample, estimand) for estimand in estimands]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *ends)

    def _target(self, start: Density, sample: Sample, estimand: Estimand) -> Estimates:
        factors = (Outcome(), Propensity())

        def advance(path: _Path) -> _Path:
            density = path.density
            gradient = jax.tree.map(lambda g: g[0], differentiate(estimand, density)[1])
            directions = [least_favourable(factor, density, gradient) for factor in factors]
            score = information = 0.0
            for factor, direction in zip(factors, directions, strict=True):
                score += sample.weights @ at_observations(factor, density, sample, direction)
                variance = (factor.masses(density) * direction**2).sum(axis=-1, keepdims=True)
                variance = jnp.broadcast_to(variance, direction.shape)
                information += sample.weights @ at_observations(factor, density, sample, variance)
            # A step moves the estimate by a twentieth of a standard error at most.
            gap = score * jnp.sqrt(sample.size / information)
            step = jnp.clip(gap / 2, -0.05, 0.05) / jnp.sqrt(sample.size * information)
            for factor, direction in zip(factors, directions, strict=True):
                density = _tilt(factor, density, step * direction)
            return _Path(density, jnp.abs(gap), path.steps + 1)

        end = jax.lax.while_loop(
            lambda path: (path.gap > 1e-6) & (path.steps < 2000),
            advance,
            _Path(start, jnp.array(jnp.inf), jnp.array(0)),
        )
        return plug_in(end.density, sample, [estimand], end.gap <= 1e-6)
