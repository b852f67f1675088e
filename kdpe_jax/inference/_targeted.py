"""The steps of estimators built on the efficient influence function, which autodiff supplies."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..flow import AbstractFactor, Density, Outcome, Propensity, Sample, bounded, log_mass
from ._delta_method import Gradient
from ._influence import at_observations, differentiate, least_favourable


class Path(NamedTuple):
    density: Density
    gap: Array
    steps: Array


def clipped(density: Density, clip: float) -> Density:
    """The density with every probability that is inverted kept at or above `clip`."""
    observed = None if density.observed is None else jnp.maximum(density.observed, clip)
    propensity = bounded(density.propensity, clip)
    return dataclasses.replace(density, propensity=propensity, observed=observed)


def _tilt(factor: AbstractFactor, density: Density, tilt: Array) -> Density:
    return factor.replace(density, jax.nn.softmax(log_mass(factor.masses(density)) + tilt))


def target_arm_means(start: Density, sample: Sample) -> Density:
    """TMLE's fluctuation with one clever covariate an arm, by Newton's method.

    The submodel is q exp(sum_a epsilon_a H_a y), normalised, with H_a = 1{A = a} / (g s) for the
    propensity g and the probability s of an observed outcome (van der Laan and Rubin, 2006).
    """
    factor = Outcome()
    _, gradient = differentiate(lambda d: d.weights @ d.outcome_mean, start)
    clever = jax.vmap(lambda entry: least_favourable(factor, start, entry))(gradient)
    in_arm = jax.nn.one_hot(sample.treatment, len(clever)) * sample.observed[:, None].astype(float)
    in_arm = in_arm * sample.weights[:, None]

    def newton(path: Path) -> Path:
        masses = path.density.outcome[None]
        centred = clever - (masses * clever).sum(axis=-1, keepdims=True)
        seen = jax.vmap(lambda c: at_observations(factor, path.density, sample, c))(centred)
        score = seen @ sample.weights
        information = ((masses * centred**2).sum(axis=-1) * in_arm[None]).sum(axis=(1, 2))
        # Each arm's covariate is zero in the others, so the information is diagonal.
        gap = score / jnp.sqrt(information)
        step = jnp.clip(gap, -0.1, 0.1) / jnp.sqrt(information)
        moved = _tilt(factor, path.density, jnp.tensordot(step, clever, axes=1))
        return Path(moved, gap=jnp.abs(gap).max(), steps=path.steps + 1)

    return jax.lax.while_loop(
        lambda path: (path.gap > 1e-10) & (path.steps < 100),
        newton,
        Path(start, gap=jnp.array(jnp.inf), steps=jnp.array(0)),
    ).density


def least_favourable_step(
    density: Density, sample: Sample, gradient: Gradient, longest: float
) -> tuple[Density, Array]:
    """Half a Newton step along one entry's influence function, and the gap that it set out from.

    The gap, and the `longest` step allowed, are in standard errors: gap = P_n phi sqrt(n / I),
    where I is the information along phi. A whole Newton step would be P_n phi / I.
    """
    factors = (Outcome(), Propensity())
    directions = [least_favourable(factor, density, gradient) for factor in factors]
    score = information = 0.0
    for factor, direction in zip(factors, directions, strict=True):
        score += sample.weights @ at_observations(factor, density, sample, direction)
        variance = (factor.masses(density) * direction**2).sum(axis=-1, keepdims=True)
        variance = jnp.broadcast_to(variance, direction.shape)
        information += sample.weights @ at_observations(factor, density, sample, variance)
    gap = score * jnp.sqrt(sample.size / information)
    step = jnp.clip(gap / 2, -longest, longest) / jnp.sqrt(sample.size * information)
    for factor, direction in zip(factors, directions, strict=True):
        density = _tilt(factor, density, step * direction)
    return density, jnp.abs(gap)
