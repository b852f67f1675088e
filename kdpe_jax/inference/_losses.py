"""Held-out losses of a bandwidth, differentiable through the solve and its event."""

import abc
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..flow import (
    AbstractKernel,
    AbstractRegressionFlow,
    AbstractRule,
    ConditionalFlow,
    Density,
    Sample,
    Solution,
    solve,
)
from ._delta_method import Gradient, tilt_gradient
from ._estimands import ATE, Estimand
from ._influence import differentiate
from ._kernel import default_kernel
from ._response import response_at

# At this tolerance gradients agree with central differences to better than 1e-3.
TOLERANCE = 1e-5


class _AbstractHeldOut(eqx.Module):
    """Runs the outcome flow on each half of the rows and scores it on the other."""

    initial: Density
    sample: Sample
    halves: Int[ArrayLike, " rows"] | None = eqx.field(default=None, kw_only=True)
    kernel: Callable[[Sample, Array], AbstractKernel] = eqx.field(
        default=default_kernel, kw_only=True
    )
    stop: AbstractRule | None = eqx.field(default=None, kw_only=True)
    rank: int = eqx.field(static=True, default=32, kw_only=True)

    @abc.abstractmethod
    def score(
        self, train: AbstractRegressionFlow, test: AbstractRegressionFlow, end: Solution
    ) -> Array: ...

    def __call__(self, bandwidth: Array) -> Float[Array, ""]:
        sample = self.sample
        flow = ConditionalFlow(self.initial, sample, self.kernel(sample, bandwidth), rank=self.rank)
        halves = self.halves
        if halves is None:
            halves = np.random.default_rng(0).permutation(len(sample.weights))
        halves = jnp.asarray(halves) % 2

        def held_out(half: Array) -> Array:
            train = flow.reweighted(jnp.where(halves != half, sample.weights, 0))
            test = flow.reweighted(jnp.where(halves == half, sample.weights, 0))
            end = solve(train, stop=self.stop, tolerance=TOLERANCE, max_steps=1024)
            return jnp.where(end.converged, self.score(train, test, end), jnp.nan)

        return jax.vmap(held_out)(jnp.arange(2)).mean()


@final
class HeldOutLikelihood(_AbstractHeldOut):
    """Minus the log-likelihood that the outcome flow gains on rows it has not seen.

    Args:
        initial: A density with X on the sample's rows.
        sample: The observations.
        halves: An integer for each row; even and odd form the two halves. Default random.
        kernel: Makes the kernel from the sample and a bandwidth. Default `default_kernel`.
        stop: The flow's stopping rule.
        rank: The number of covariate features.

    Examples:
        >>> loss = inference.HeldOutLikelihood(initial, sample, rank=8)
        >>> jax.eval_shape(loss, jnp.array(1.4)).shape
        ()
    """

    def score(
        self, train: AbstractRegressionFlow, test: AbstractRegressionFlow, end: Solution
    ) -> Array:
        return -test.field(end.coefficients).log_likelihood


@final
class HeldOutRiesz(_AbstractHeldOut):
    """E[w^2] - 2 dPsi[w] of the flow's weights w for `estimand`, on rows it has not seen.

    Up to a constant this is the squared distance from w to the efficient influence function,
    which bounds the bias. Other arguments are those of `HeldOutLikelihood`.

    Examples:
        >>> loss = inference.HeldOutRiesz(initial, sample, estimand=kdpe.ATT(), rank=8)
        >>> jax.eval_shape(loss, jnp.array(1.4)).shape
        ()
    """

    estimand: Estimand = eqx.field(default=ATE(), kw_only=True)

    def score(
        self, train: AbstractRegressionFlow, test: AbstractRegressionFlow, end: Solution
    ) -> Array:
        # Both terms use the initial density, so that every bandwidth is judged in one norm.
        def estimand_gradient(flow: AbstractRegressionFlow) -> Array:
            density = eqx.tree_at(lambda d: d.weights, self.initial, flow.sample.weights)

            def one(gradient: Gradient) -> Array:
                by_row = tilt_gradient(density.outcome, flow.nodes, gradient.masses["outcome"])
                return flow.features.project(by_row, flow.rank).reshape(end.coefficients.shape)

            _, gradients = differentiate(self.estimand, density)
            return jax.vmap(one, out_axes=-1)(gradients)

        # The weights are w = f . c, with c = M dPsi / dtheta. On the test rows, E[w^2] = c . I c
        # and dPsi[w] = c . dPsi / dtheta.
        representer = response_at(train, end.coefficients, end.time) @ estimand_gradient(train)
        _, _, information = test.moments(test.origin())
        return jnp.vdot(representer, information @ representer - 2 * estimand_gradient(test))
