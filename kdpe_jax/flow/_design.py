"""Covariate features, laid out in blocks of rows that share an arm."""

import dataclasses
from typing import NamedTuple, final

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


class Features(NamedTuple):
    """The learned features of some blocks, followed by `scale` times the covariates'.

    The two are kept apart so that every flow and repeat shares one copy of the covariates'.
    """

    learned: Float[Array, "*blocks learned size"]
    covariates: Float[Array, "*blocks leading size"]
    scale: Float[Array, "*blocks"]

    def combine(self, coefficients: Array) -> Float[Array, "*blocks response size"]:
        """Linear combinations of the features, in each row."""
        count = self.learned.shape[-2]
        values = times(coefficients[..., count:] * self.scale[..., None, None], self.covariates)
        return values + times(coefficients[..., :count], self.learned) if count else values

    def project(self, values: Float[Array, "*blocks response size"]) -> Array:
        """Sums over rows of `values` times each feature: the transpose of `combine`."""
        sums = times(values, self.covariates.mT) * self.scale[..., None, None]
        if self.learned.shape[-2]:
            return jnp.concatenate([times(values, self.learned.mT), sums], axis=-1)
        return sums

    def joined(self) -> Float[Array, "*blocks features size"]:
        """A copy in one array, for work on a single block."""
        scale = self.scale[..., None, None].astype(self.covariates.dtype)
        return jnp.concatenate([self.learned, scale * self.covariates], axis=-2)


@final
class Design(eqx.Module):
    """The features of a flow: the covariates', which all flows share, and a few learned ones.

    Rows are sorted by arm and each arm is padded to whole blocks. A block then meets one arm's
    coefficients only, and shapes do not depend on the arms' sizes, as `vmap` requires. Rows
    come last, which speeds the Gram matrices.

    Attributes:
        rows: The row in each slot, or the number of rows in an empty slot.
        slots: The slot of each row, counting through the blocks.
        trace_error: The share of the kernel's trace that the features leave out.
        learned: Functions of x made from the initial fit. Each group has its own.
        scale: What the covariates' features are multiplied by.
    """

    features: Float[Array, "blocks rank size"]
    arms: Int[Array, " blocks"]
    rows: Int[Array, "blocks size"]
    slots: Int[Array, " rows"]
    trace_error: Float[Array, ""]
    learned: Float[Array, "rows groups learned"] | None = None
    scale: Float[Array, ""] | float = 1.0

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

    def with_learned(self, learned: Array, scale: Array | float) -> "Design":
        return dataclasses.replace(self, learned=learned, scale=scale)

    @property
    def learned_count(self) -> int:
        return 0 if self.learned is None else self.learned.shape[-1]

    @property
    def rank(self) -> int:
        """The number of the covariates' features."""
        return self.features.shape[-2]

    def evaluate(
        self, coefficients: Float[Array, "groups response features"]
    ) -> Float[Array, "rows groups response"]:
        """Each group's combinations of the leading features, at every row."""
        *shape, features = coefficients.shape
        count = self.learned_count
        flat = self.scale * coefficients.reshape(-1, features)[:, count:]
        # Padding the coefficients costs nothing, where slicing the features would copy them.
        flat = jnp.pad(flat, ((0, 0), (0, count + self.rank - features)))
        # So would one product over all the blocks.
        values = jax.lax.map(lambda block: times(flat, block), self.features)
        values = self.scatter(values.mT).reshape(-1, *shape)
        if self.learned is None:
            return values
        return values + (self.learned[:, :, None] * coefficients[None, ..., :count]).sum(axis=-1)

    def project(
        self, values: Float[Array, "rows groups response"], features: int
    ) -> Float[Array, "groups response features"]:
        """Sum the leading `features` against `values`: the transpose of `evaluate`."""
        leading = features - self.learned_count
        flat = self.gather(values).reshape(*self.rows.shape, -1)
        sums = self.scale * times(flat.mT, self.features.mT).sum(axis=0)
        sums = sums[:, :leading].reshape(*values.shape[1:], leading)
        if self.learned is None:
            return sums
        return jnp.concatenate([jnp.einsum("igr,igk->grk", values, self.learned), sums], axis=-1)

    def learned_blocks(self, group: Int[Array, " rows"]) -> Float[Array, "blocks learned size"]:
        """Each row's learned features in the group where it was observed."""
        if self.learned is None:
            return self.features[:, :0]
        seen = self.learned[jnp.arange(len(group)), group]
        return self.gather(seen.astype(self.features.dtype)).mT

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
