"""The default kernel on covariates, and how many of its features a flow can use."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._defaults import Defaults
from ..flow import AbstractKernel, AbstractRule, Gaussian, Sample, ScoreBelow, spectrum
from ._clever import KernelWeights


def mean_gaussian(bandwidth: ArrayLike, spread: ArrayLike, count: ArrayLike) -> Gaussian:
    """exp(-mean_j (x_j - x'_j)^2 / (2 (bandwidth_j spread_j)^2)), the mean being over `count`.

    A mean, unlike a sum, keeps two typical rows as far apart however many covariates there are.
    """
    return Gaussian(bandwidth * spread * count**0.5)


def default_kernel(sample: Sample, bandwidth: ArrayLike = Defaults.bandwidth) -> Gaussian:
    """exp(-mean_j (u_j - u'_j)^2 / (2 bandwidth_j^2)) on the sample's standardised columns u.

    Examples:
        >>> inference.default_kernel(sample, 2.0).bandwidth.shape
        (1,)
    """
    centred = sample.covariates - (sample.weights @ sample.covariates)[None]
    variance = sample.weights @ centred**2
    varies = variance > 1e-24 * (sample.weights @ sample.covariates**2)
    spread = jnp.sqrt(jnp.where(varies, variance, 1))
    count = jnp.maximum(varies.sum(), 1)
    return mean_gaussian(jnp.asarray(bandwidth, float), spread, count.astype(float))


def reachable_rank(
    kernel: AbstractKernel,
    points: ArrayLike,
    masses: ArrayLike,
    stop: AbstractRule | None,
    *,
    weights: KernelWeights,
    defaults: Defaults,
) -> tuple[int, Array | None]:
    """The smallest of a few ranks that holds every direction that the flow can move in, and
    the pivots of its landmarks if they had to be found.

    However poor the fit, a direction of eigenvalue e adds at most about e^2 to the score. So the
    event comes before those with e^2 << threshold have started to move. The points' `masses`
    sum to 1.
    """
    stop = ScoreBelow() if stop is None else stop
    if not isinstance(stop, ScoreBelow):
        return defaults.rank, None
    effective_size = 1 / np.sum(np.asarray(masses) ** 2)
    threshold = np.asarray(stop._level(effective_size))
    smallest = defaults.eigenvalue_cut * np.sqrt(threshold)
    smallest /= max(float(np.asarray(weights.covariates)), 1)
    values, pivots = spectrum(kernel, jax.device_put(points), jax.device_put(masses), defaults.rank)
    needed = np.sum(~(values < smallest))
    return min(rank for rank in (16, 32, 64, defaults.rank) if rank >= needed), pivots
