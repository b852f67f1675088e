"""The flow with C and I held fixed, solved by Cholesky factors and matrix products.

With C = R R' and theta = y0 + R z, the flow is z' = b - A z, where A = R' I R and b = R' m. So

    z(t) = A^-1 (1 - exp(-t A)) b,        score(t) = |exp(-t A) b|^2.

A's eigenvalues, the rates, span many powers of ten, so no polynomial in A is near exp(-t A). But
those of S = (1 + unit A)^-1 lie in (0, 1], where a polynomial in S is (van den Eshof and Hochbruck,
2006). Batches of small eigendecompositions, which would also do, are slow on a GPU.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ._base import Coefficients, Time
from ._linalg import cholesky, triangular_inverse

# The polynomials' degree is this squared, less 1. From a quarter of a step to ten steps on, they
# are good to nine digits, which keeps a saved fit's subgroups to six. Beyond that they are a guess.
_TERMS = 8
_UNITS_A_STEP = 4
_NODES = (1 + chebyshev.chebpts1(_TERMS**2)) / 2


@functools.cache
def _interpolation() -> np.ndarray:
    """From values at the nodes to the coefficients of T_i(T_k(x)) T_j(x), with k the `_TERMS`.

    T are Chebyshev's polynomials, and x = 2 s - 1. As in Paterson and Stockmeyer (1973), these
    products reach degree k^2 - 1 from 2 k matrices.
    """
    low = chebyshev.chebvander(2 * _NODES - 1, _TERMS)
    high = chebyshev.chebvander(low[:, -1], _TERMS - 1)
    return np.linalg.inv((high[:, :, None] * low[:, None, :-1]).reshape(len(_NODES), -1))


class Resolvent(NamedTuple):
    """S = (1 + `unit` A)^-1, with T_j(2 S - 1) as `low` and T_i(T_k(2 S - 1)) as `high`."""

    unit: Float[Array, ""]
    matrix: Float[Array, "groups features features"]
    low: Float[Array, "groups stacked features"]
    high: Float[Array, "groups stacked features"]

    @classmethod
    def of(cls, rates: Array, step: Time) -> "Resolvent":
        """For times of the order of `step`."""
        unit = jnp.asarray(step / _UNITS_A_STEP, float)
        identity = jnp.broadcast_to(jnp.eye(rates.shape[-1]), rates.shape)
        root = triangular_inverse(cholesky(identity + unit * rates))
        matrix = root.mT @ root

        def polynomials(x: Array, _: None) -> tuple[Array, Array]:
            def next_two(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
                this, following = pair
                return (following, 2 * x @ following - this), this

            ends, each = jax.lax.scan(next_two, (identity, x), length=_TERMS)
            return ends[0], each.swapaxes(0, 1).reshape(len(x), -1, x.shape[-1])

        low, high = jax.lax.scan(polynomials, 2 * matrix - identity, length=2)[1]
        return cls(unit, matrix, low, high)

    def times(self, function: Callable[[np.ndarray], Array], vector: Coefficients) -> Coefficients:
        """A `function` of S, times a vector."""
        coefficients = (_interpolation() @ function(_NODES)).reshape(_TERMS, _TERMS)
        groups, size = vector.shape
        inner = coefficients @ jnp.matvec(self.low, vector).reshape(groups, _TERMS, size)
        return jnp.vecmat(inner.reshape(groups, -1), self.high)

    def exponent(self, time: Time, s: np.ndarray) -> Array:
        """-time times the rate at which S has the eigenvalue s."""
        return jnp.asarray(time / self.unit * (1 - 1 / s))


@final
class LinearFlow(diffrax.AbstractLocalInterpolation):
    """theta' = C (drive - I (theta - y0)), so `drive` is m at `y0`.

    C = `root` `root`' and I were taken at `anchor`.
    """

    t0: Time
    t1: Time
    y0: Coefficients
    drive: Coefficients
    information: Float[Array, "groups features features"]
    root: Float[Array, "groups features features"]
    resolvent: Resolvent
    anchor: Coefficients

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> Coefficients:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return self.y0 + self.response(self.drive, t0 - self.t0)

    def response(self, drive: Coefficients, time: Time) -> Coefficients:
        """How far theta moves in this time, under this drive. A^-1 is unit S / (1 - S)."""
        resolvent = self.resolvent
        moved = resolvent.times(
            lambda s: -jnp.expm1(resolvent.exponent(time, s)) / (1 - s),
            jnp.matvec(self.root.mT, drive),
        )
        return jnp.matvec(self.root, resolvent.unit * jnp.matvec(resolvent.matrix, moved))

    def score(self, t: Time) -> Float[Array, ""]:
        unsolved = self.resolvent.times(
            lambda s: jnp.exp(self.resolvent.exponent(t - self.t0, s)),
            jnp.matvec(self.root.mT, self.drive),
        )
        return jnp.vdot(unsolved, unsolved)

    def when(self, share: Array) -> Array:
        """The time by which the score's logarithm has made this share of its fall over the step."""
        times = self.t0 + (self.t1 - self.t0) * jnp.asarray(np.append(0, np.geomspace(1e-3, 1, 64)))
        fall = jax.lax.cummax(-jnp.log(jax.lax.map(self.score, times) + 1e-300))
        # The ramp keeps it rising where the score is flat.
        fall += 1e-9 * np.arange(len(times))
        return jnp.interp(fall[0] + share * (fall[-1] - fall[0]), fall, times)

    def through(self, point: Coefficients, mean: Coefficients) -> "LinearFlow":
        """The same flow, with m = `mean` at `point`."""
        drive = mean + jnp.matvec(self.information, point - self.y0)
        return eqx.tree_at(lambda f: f.drive, self, drive)

    def length(self, change: Coefficients) -> Float[Array, ""]:
        """The root mean square change in log p, in units of the residuals' spread."""
        square = jnp.abs(jnp.vdot(change, jnp.matvec(self.information, change)))
        # Residuals that are smaller than the density expects make standard errors smaller too.
        expected = jnp.trace(self.information, axis1=1, axis2=2).sum()
        return jnp.sqrt(square * jnp.clip(expected / jnp.vdot(self.root, self.root), 1, 25))


class Linearisation(NamedTuple):
    """m at the start of a step, and I and the Cholesky factor of C at the `anchor`."""

    drive: Coefficients
    information: Float[Array, "groups features features"]
    root: Float[Array, "groups features features"]
    anchor: Coefficients

    @classmethod
    def of(
        cls, moments: tuple[Coefficients, Array, Array], *, anchor: Coefficients, y0: Coefficients
    ) -> "Linearisation":
        """From m, C and I at the `anchor`. I is remade from its factor, so no rate is below 0."""
        mean, second, information = moments
        root, factor = jnp.split(cholesky(jnp.concatenate([second, information])), 2)
        information = factor @ factor.mT
        return cls(mean + jnp.matvec(information, anchor - y0), information, root, anchor)

    def over(self, t0: Time, t1: Time, y0: Coefficients) -> LinearFlow:
        resolvent = Resolvent.of(self.root.mT @ self.information @ self.root, t1 - t0)
        return LinearFlow(t0=t0, t1=t1, y0=y0, resolvent=resolvent, **self._asdict())


def at_rest(t0: Time, y0: Coefficients) -> LinearFlow:
    zeros = jnp.zeros_like(y0)
    matrices = jnp.zeros((*y0.shape, y0.shape[1]))
    polynomials = jnp.tile(matrices, (1, _TERMS, 1))
    return LinearFlow(
        t0=t0,
        t1=t0,
        y0=y0,
        drive=zeros,
        information=matrices,
        root=matrices,
        resolvent=Resolvent(jnp.ones(()), matrices, polynomials, polynomials),
        anchor=zeros,
    )
