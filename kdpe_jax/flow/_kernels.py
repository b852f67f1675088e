"""Positive definite kernels."""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class AbstractKernel(eqx.Module):
    """A kernel. Subclass it and write `__call__`; combine kernels with `+` and `*`.

    Examples:
        >>> class Overlap(flow.AbstractKernel):
        ...     def __call__(self, x, y):
        ...         return jnp.minimum(x, y).sum()
        >>> float((Overlap() + Overlap())(jnp.ones(2), jnp.ones(2)))
        4.0
    """

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        """The kernel at one pair of points."""

    def gram(self, x: Float[Array, "a d"], y: Float[Array, "b d"]) -> Float[Array, "a b"]:
        """The kernel at every pair of rows. Override it if there is a faster way."""
        return pairwise(self, x, y)

    def __add__(self, other: "AbstractKernel") -> "AbstractKernel":
        return _Sum(self, other)

    def __mul__(self, other: "AbstractKernel") -> "AbstractKernel":
        return _Product(self, other)


def pairwise(kernel: AbstractKernel, x: Array, y: Array) -> Array:
    return jax.vmap(lambda row: jax.vmap(lambda column: kernel(row, column))(y))(x)


def _scaled(x: Array, bandwidth: ArrayLike, columns: tuple[int, ...] | None) -> Array:
    if columns is not None:
        if not all(-x.shape[-1] <= column < x.shape[-1] for column in columns):
            raise ValueError(f"The kernel's columns {columns} must be below {x.shape[-1]}.")
        x = x[..., jnp.array(columns)]
    bandwidth = jnp.asarray(bandwidth, float)
    if bandwidth.shape not in ((), x.shape[-1:]):
        raise ValueError(
            f"The kernel's bandwidth must be one number or one for each of its {x.shape[-1]} "
            f"columns; got shape {bandwidth.shape}."
        )
    return x / jnp.broadcast_to(bandwidth, x.shape)


@final
class Gaussian(AbstractKernel):
    """exp(-|(x - y) / bandwidth|^2 / 2), on the given `columns` or on all of them.

    `bandwidth` is one number, or an array with one a column.

    Examples:
        >>> round(float(flow.Gaussian(2.0)(jnp.zeros(1), jnp.full(1, 2.0))), 2)
        0.61
    """

    bandwidth: ArrayLike = 1.0
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-0.5 * jnp.sum(_scaled(x - y, self.bandwidth, self.columns) ** 2))

    def gram(self, x: Float[Array, "a d"], y: Float[Array, "b d"]) -> Float[Array, "a b"]:
        # Centring first keeps the expanded square from cancelling.
        centre = y.mean(axis=0, keepdims=True)
        x = _scaled(x - centre, self.bandwidth, self.columns)
        y = _scaled(y - centre, self.bandwidth, self.columns)
        return jnp.exp(x @ y.T - 0.5 * (x**2).sum(1)[:, None] - 0.5 * (y**2).sum(1)[None])


@final
class Linear(AbstractKernel):
    """offset + (x / bandwidth) . (y / bandwidth), on the given `columns` or on all of them.

    Examples:
        >>> float(flow.Linear()(jnp.ones(2), jnp.ones(2)))
        2.0
    """

    bandwidth: ArrayLike = 1.0
    offset: ArrayLike = eqx.field(default=0.0, kw_only=True)
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        x = _scaled(x, self.bandwidth, self.columns)
        y = _scaled(y, self.bandwidth, self.columns)
        return x @ y + self.offset


@final
class _Sum(AbstractKernel):
    left: AbstractKernel
    right: AbstractKernel

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.left(x, y) + self.right(x, y)

    def gram(self, x: Float[Array, "a d"], y: Float[Array, "b d"]) -> Float[Array, "a b"]:
        return self.left.gram(x, y) + self.right.gram(x, y)


@final
class _Product(AbstractKernel):
    left: AbstractKernel
    right: AbstractKernel

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.left(x, y) * self.right(x, y)

    def gram(self, x: Float[Array, "a d"], y: Float[Array, "b d"]) -> Float[Array, "a b"]:
        return self.left.gram(x, y) * self.right.gram(x, y)
