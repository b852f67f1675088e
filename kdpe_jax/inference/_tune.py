"""Gradient descent on bandwidths."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from .._defaults import Defaults
from .._support import COMPILING, progress_bar
from ..flow import compiled, require_float64


class Tuning(NamedTuple):
    """A tuner's history: each bandwidth tried, and its loss.

    Examples:
        >>> inference.tune(lambda bandwidth: (bandwidth - 2) ** 2, 1.0, steps=5).losses.shape
        (5,)
    """

    bandwidths: Float[Array, "steps *shape"]
    losses: Float[Array, " steps"]

    @property
    def bandwidth(self) -> Float[Array, "*shape"]:
        """The bandwidth with the lowest loss."""
        return self.bandwidths[jnp.nanargmin(self.losses)]


@compiled
def _value(loss: Callable[[Array], Array], log_bandwidth: Array) -> Array:
    return loss(jnp.exp(log_bandwidth))


@compiled
def value_and_gradient(
    loss: Callable[[Array], Array], log_bandwidth: Array | np.ndarray
) -> tuple[Array, Array]:
    def of_log(x: Array) -> tuple[Array, Array]:
        value = loss(jnp.exp(x))
        return value, value

    # Forward mode compiles and runs faster for one bandwidth, and reverse mode for many.
    mode = jax.jacfwd if log_bandwidth.size == 1 else jax.jacrev
    gradient, value = mode(of_log, has_aux=True)(log_bandwidth)
    return value, gradient


def tune(
    loss: Callable[[Array], Array],
    bandwidth: ArrayLike = Defaults.bandwidth,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 12,
    screen: bool = True,
    progress: bool = True,
) -> Tuning:
    """Minimise a loss over the logarithm of one bandwidth, or of an array of them.

    Args:
        loss: A differentiable function of the bandwidth, such as `HeldOutRiesz(initial, sample)`.
        bandwidth: Where to start. Its shape decides how many bandwidths are tuned.
        optimizer: An optax optimizer. Default `optax.adam(0.15)`.
        steps: The number of gradient steps.
        screen: With several bandwidths, first try each one narrow and the rest wide, and descend
            from the best of these and `bandwidth`. A wide kernel cannot see a wavy effect, so
            the gradient alone may never point to it.
        progress: Show a progress bar, in a terminal or a notebook.

    Examples:
        >>> tuning = inference.tune(lambda bandwidth: (bandwidth - 2) ** 2, 1.0, steps=60)
        >>> round(float(tuning.bandwidth), 1)
        2.0
    """
    require_float64(bandwidth)
    position = jnp.log(jnp.asarray(bandwidth, float))
    if steps < 1 or not jnp.all(jnp.isfinite(position)):
        raise ValueError("steps must be at least 1, and every bandwidth positive and finite.")
    optimizer = optax.adam(0.15) if optimizer is None else optimizer
    objective = functools.partial(value_and_gradient, loss)
    if not (screen and position.size > 1):
        return descend(objective, position, optimizer=optimizer, steps=steps, progress=progress)
    narrow = jnp.eye(position.size, dtype=bool).reshape(-1, *position.shape)
    # Each start divides one of the d bandwidths by sqrt(2 d), and triples the others.
    shifts = jnp.where(narrow, -0.5 * math.log(2 * position.size), math.log(3))
    tried = jnp.stack([position, *(position + shift for shift in shifts)])
    values = []
    with progress_bar("Screening", len(tried), wanted=progress, postfix=COMPILING) as bar:
        for start in tried:
            values.append(jax.block_until_ready(_value(loss, start)))
            bar.update()
    losses = jnp.stack(values)
    best = tried[jnp.nanargmin(losses)]
    path = descend(objective, best, optimizer=optimizer, steps=steps, progress=progress)
    return Tuning(
        jnp.concatenate([jnp.exp(tried), path.bandwidths]), jnp.append(losses, path.losses)
    )


def descend(
    objective: Callable[[Array], tuple[ArrayLike, ArrayLike]],
    start: ArrayLike,
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    progress: bool,
) -> Tuning:
    """Step from `start`, a logarithm, and back towards the best point wherever the loss fails.

    `objective` gives the loss and its gradient.
    """
    position = jnp.asarray(start)
    state = optimizer.init(position)
    tried = []
    losses = []
    with progress_bar("Tuning", steps, wanted=progress, postfix=COMPILING) as bar:
        for _ in range(steps):
            value, gradient = objective(position)
            value = np.asarray(value)
            gradient = np.asarray(gradient)
            tried.append(np.asarray(position))
            losses.append(float(value))
            if np.isfinite(value) and np.isfinite(gradient).all():
                update, state = optimizer.update(gradient, state, position)
                position = position + jnp.asarray(update)
            elif np.isfinite(losses).any() and np.any(position != tried[np.nanargmin(losses)]):
                position = (position + tried[np.nanargmin(losses)]) / 2
            else:
                raise ValueError(
                    "The loss or its gradient is not finite at the best bandwidth so far. Check "
                    "that the flow converges there, or start from another bandwidth."
                )
            bar.update()
    return Tuning(jnp.asarray(np.exp(tried)), jnp.asarray(losses))
