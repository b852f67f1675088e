"""Covariate features, laid out in blocks of rows that share an arm."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._base import LARGE_ROWS
from ._features import FeatureMap
from ._kernels import AbstractKernel
from ._sample import Sample

# A block of this many rows of 128 features stays in a core's cache.
_BLOCK_ROWS = 1024


@final
class Design(eqx.Module):
    """The features of a sample's covariates, shared by the flows of all its factors.

    Rows are sorted by arm and each arm is padded to whole blocks. A block then meets one arm's
    coefficients only, and shapes do not depend on the arms' sizes, as `vmap` requires. Rows
    come last, which speeds the Gram matrices.

    Attributes:
        rows: The row in each slot, or the number of rows in an empty slot.
        slots: The slot of each row, counting through the blocks.
        trace_error: The share of the kernel's trace that the features leave out.
    """

    features: Float[Array, "blocks rank size"]
    arms: Int[Array, " blocks"]
    rows: Int[Array, "blocks size"]
    slots: Int[Array, " rows"]
    trace_error: Float[Array, ""]

    @classmethod
    def from_kernel(
        cls, sample: Sample, kernel: AbstractKernel, *, arms: int, rank: int, exact: bool = False
    ) -> "Design":
        """Unless `exact`, a large sample's features are stored in single precision."""
        dtype = jnp.float32 if len(sample.weights) > LARGE_ROWS and not exact else jnp.float64
        block_arms, rows, slots = _layout(sample.treatment, arms)
        feature_map = FeatureMap(kernel, sample.covariates, sample.weights, rank)

        def block(members: Array) -> tuple[Array, Array]:
            features = feature_map(sample.covariates.at[members].get(mode="clip"))
            weights = sample.weights.at[members].get(mode="fill", fill_value=0)
            return features.T.astype(dtype), weights @ (features**2).sum(axis=1)

        features, kept = jax.lax.map(block, rows)
        trace = sample.weights @ jax.vmap(kernel)(sample.covariates, sample.covariates)
        return cls(features, block_arms, rows, slots, jnp.maximum(1 - kept.sum() / trace, 0))

    @classmethod
    def from_features(
        cls, sample: Sample, features: Array, arms: int, trace_error: Array
    ) -> "Design":
        block_arms, rows, slots = _layout(sample.treatment, arms)
        return cls(features.at[rows].get(mode="clip").mT, block_arms, rows, slots, trace_error)

    @property
    def rank(self) -> int:
        return self.features.shape[-2]

    def evaluate(self, coefficients: Float[Array, "*shape leading"]) -> Float[Array, "rows *shape"]:
        """Combinations of the leading features, at every row."""
        *shape, leading = coefficients.shape
        # Padding the coefficients costs nothing, where slicing the features would copy them.
        flat = jnp.pad(coefficients.reshape(-1, leading), ((0, 0), (0, self.rank - leading)))
        # So would one product over all the blocks.
        values = jax.lax.map(lambda block: times(flat, block), self.features)
        return self.scatter(values.mT).reshape(-1, *shape)

    def project(self, values: Float[Array, "rows *shape"], leading: int) -> Array:
        """Sum the leading features against `values`: the transpose of `evaluate`."""
        flat = self.gather(values).reshape(*self.rows.shape, -1)
        sums = times(flat.mT, self.features.mT).sum(axis=0)
        return sums[:, :leading].reshape(*values.shape[1:], leading)

    def gather(self, by_row: Array) -> Array:
        """Lay rows out in blocks, with zeros in the empty slots."""
        return by_row.at[self.rows].get(mode="fill", fill_value=0)

    def scatter(self, by_block: Array) -> Array:
        """Undo `gather`."""
        return by_block.reshape(-1, *by_block.shape[2:])[self.slots]


def times(values: Array, features: Array) -> Array:
    """A product within a block, in the features' precision; sums across blocks are in double.

    The flow's time goes on reading the features, so single precision halves it. They are nearly
    orthogonal, and each direction keeps seven digits of its own scale.
    """
    return jnp.matmul(values.astype(features.dtype), features, precision="highest").astype(float)


def _layout(treatment: Array, arms: int) -> tuple[Array, Array, Array]:
    n = len(treatment)
    size = min(_BLOCK_ROWS, 8 * -(-n // (32 * arms)))
    blocks = -(-n // size) + arms - 1
    member = treatment[:, None] == jnp.arange(arms)[None]
    place = jnp.cumsum(member, axis=0, dtype=int)
    needed = -(-place[-1] // size)
    ends = jnp.cumsum(needed)
    slots = jnp.where(member, size * (ends - needed)[None] + place - 1, 0).sum(axis=1)
    rows = jnp.full(blocks * size, n).at[slots].set(jnp.arange(n)).reshape(blocks, size)
    return (jnp.arange(blocks)[:, None] >= ends[None, :-1]).sum(axis=1), rows, slots
