"""Covariate features, laid out in blocks of rows that share a group, such as an arm."""

import dataclasses
import math
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._support import LARGE_ROWS, SMALL_ROWS
from ._compile import compiled_quickly
from ._features import FeatureMap
from ._kernels import AbstractKernel
from ._sample import Sample

# A block of this many rows of 128 features stays in a core's cache.
_BLOCK_ROWS = 1024
# XLA shares out this many blocks' products among its threads far better than it does one.
_BATCH = 4


class Features(NamedTuple):
    """The clever covariates of some blocks, followed by `scale` times the covariates'.

    The two are kept apart so that every flow and repeat shares one copy of the covariates'.
    """

    clever: Float[Array, "*blocks clever size"]
    covariates: Float[Array, "*blocks leading size"]
    scale: Float[Array, "*blocks"]

    def combine(self, coefficients: Array) -> Float[Array, "*blocks response size"]:
        """Linear combinations of the features, in each row."""
        count = self.clever.shape[-2]
        values = times(coefficients[..., count:] * self.scale[..., None, None], self.covariates)
        if not count:
            return values
        return values + times(coefficients[..., :count], self.clever)

    def project(self, values: Float[Array, "*blocks response size"]) -> Array:
        """Sums over rows of `values` times each feature: the transpose of `combine`."""
        sums = times(values, self.covariates.mT) * self.scale[..., None, None]
        if self.clever.shape[-2]:
            return jnp.concatenate([times(values, self.clever.mT), sums], axis=-1)
        return sums

    def joined(self) -> Float[Array, "*blocks features size"]:
        """A copy in one array, for work on a single block."""
        scale = self.scale[..., None, None].astype(self.covariates.dtype)
        return jnp.concatenate([self.clever, scale * self.covariates], axis=-2)


@final
class FeatureBlocks(eqx.Module):
    """The features of a flow: the covariates', which all flows share, and a few clever ones.

    Rows are sorted by group, and each is padded to whole blocks. A block then meets one group's
    coefficients only, and shapes do not depend on the groups' sizes, as `vmap` requires. Rows
    come last, which speeds the Gram matrices.

    Attributes:
        values: The covariates' features.
        groups: Each block's group.
        rows: The row in each slot, or the number of rows in an empty slot.
        slots: The slot of each row, counting through the blocks.
        trace_error: The share of the kernel's trace that the features leave out.
        clever: Functions of x made from the initial fit. Each group has its own.
        scale: What the covariates' features are multiplied by.
        fixed: How many of the clever covariates, from the first, owe nothing to the learners.
        parts: Which of the kernel's weights each clever covariate has, if it has one.
    """

    values: Float[Array, "blocks rank size"]
    groups: Int[Array, " blocks"]
    rows: Int[Array, "blocks size"]
    slots: Int[Array, " rows"]
    trace_error: Float[Array, ""]
    clever: Float[Array, "rows groups clever"] | None = None
    scale: Float[Array, ""] | float = 1.0
    fixed: Int[Array, ""] | int = 1
    parts: Int[Array, " clever"] | None = None

    @classmethod
    def from_kernel(
        cls,
        kernel: AbstractKernel,
        points: Array,
        weights: Array,
        group: Array,
        *,
        groups: int,
        rank: int,
        exact: bool = False,
        single: bool = False,
        pivots: Array | None = None,
    ) -> "FeatureBlocks":
        """The `weights` sum to 1, and points of weight 0 get features without shaping them.

        Features are stored in `single` precision if asked, or if the points are many and they need
        not be `exact`. The `pivots` of a `Spectrum` save choosing landmarks again.
        """
        dtype = jnp.float32 if single or (len(weights) > LARGE_ROWS and not exact) else jnp.float64
        layout = _layout(group, groups)
        feature_map = FeatureMap(kernel, points, weights, rank, pivots)

        def block(members: Array) -> tuple[Array, Array]:
            features = feature_map(points.at[members].get(mode="clip"))
            mass = weights.at[members].get(mode="fill", fill_value=0)
            return features.T.astype(dtype), mass @ (features**2).sum(axis=1)

        values, kept = unbatched(jax.lax.map(jax.vmap(block), in_batches(layout.rows)))
        trace = weights @ jax.vmap(kernel)(points, points)
        # The features' trace is P_n |f(x)|^2, and the kernel's is P_n K(x, x).
        return cls(
            values=values,
            groups=layout.groups,
            rows=layout.rows,
            slots=layout.slots,
            trace_error=jnp.maximum(1 - kept.sum() / trace, 0),
        )

    @classmethod
    def from_rows(
        cls, features: Array, group: Array, groups: int, trace_error: Array
    ) -> "FeatureBlocks":
        layout = _layout(group, groups)
        return cls(
            values=features.at[layout.rows].get(mode="clip").mT,
            groups=layout.groups,
            rows=layout.rows,
            slots=layout.slots,
            trace_error=trace_error,
        )

    def by_row(self) -> Float[Array, "rows rank"]:
        """Undo `from_rows`."""
        return self.scatter(self.values.mT)

    def with_clever(
        self, clever: Array, scale: Array | float, parts: Array | None = None
    ) -> "FeatureBlocks":
        return dataclasses.replace(self, clever=clever, scale=scale, parts=parts)

    @property
    def clever_count(self) -> int:
        return 0 if self.clever is None else self.clever.shape[-1]

    @property
    def is_large(self) -> bool:
        """Whether it has many rows in single precision, and so allows other shortcuts too."""
        return self.values.dtype == jnp.float32 and self.slots.shape[-1] > SMALL_ROWS

    @property
    def rank(self) -> int:
        """The number of the covariates' features."""
        return self.values.shape[-2]

    def evaluate(
        self, coefficients: Float[Array, "groups response features"]
    ) -> Float[Array, "rows groups response"]:
        """Each group's combinations of the leading features, at every row."""
        *shape, features = coefficients.shape
        count = self.clever_count
        flat = self.scale * coefficients.reshape(-1, features)[:, count:]
        # Padding the coefficients costs nothing, where slicing the features would copy them.
        flat = jnp.pad(flat, ((0, 0), (0, count + self.rank - features)))
        # So would a product that was not block by block.
        values = times(jnp.broadcast_to(flat, (len(self.values), *flat.shape)), self.values)
        values = self.scatter(values.mT).reshape(-1, *shape)
        if self.clever is None:
            return values
        return values + (self.clever[:, :, None] * coefficients[None, ..., :count]).sum(axis=-1)

    def project(
        self, values: Float[Array, "rows groups response"], features: int
    ) -> Float[Array, "groups response features"]:
        """Sum the leading `features` against `values`: the transpose of `evaluate`."""
        leading = features - self.clever_count
        flat = self.gather(values).reshape(*self.rows.shape, -1)
        sums = self.scale * times(flat.mT, self.values.mT).sum(axis=0)
        sums = sums[:, :leading].reshape(*values.shape[1:], leading)
        if self.clever is None:
            return sums
        return jnp.concatenate([jnp.einsum("igr,igk->grk", values, self.clever), sums], axis=-1)

    def clever_blocks(self, group: Int[Array, " rows"]) -> Float[Array, "blocks clever size"]:
        """Each row's clever covariates in the group where it was observed."""
        if self.clever is None:
            return self.values[:, :0]
        seen = self.clever[jnp.arange(len(group)), group]
        return self.gather(seen.astype(self.values.dtype)).mT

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


def in_batches(by_block: PyTree) -> PyTree:
    """Split the axis of blocks in two, for a scan."""

    def split(blocks: Array) -> Array:
        batch = math.gcd(len(blocks), _BATCH)
        return blocks.reshape(len(blocks) // batch, batch, *blocks.shape[1:])

    return jax.tree.map(split, by_block)


def unbatched(by_batch: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_batch)


class _Layout(NamedTuple):
    groups: Int[Array, " blocks"]
    rows: Int[Array, "blocks size"]
    slots: Int[Array, " rows"]


def _layout(group: Int[Array, " rows"], groups: int) -> _Layout:
    """A counting sort into blocks, with shapes that depend on the number of rows alone.

    With blocks of 2 and the groups [1, 0, 1, 1], the blocks hold the rows [1, -], [0, 2], [3, -].
    """
    count = len(group)
    # About four blocks a group, in multiples of 8 rows, waste an eighth of the slots.
    size = min(_BLOCK_ROWS, 8 * math.ceil(count / (32 * groups)))
    # Each group but the last can leave one more block part empty.
    blocks = math.ceil(count / size) + groups - 1
    if size == _BLOCK_ROWS:
        blocks += -blocks % _BATCH
    member = group[:, None] == jnp.arange(groups)[None]
    place_in_group = jnp.cumsum(member, axis=0, dtype=int) - 1
    blocks_needed = place_in_group[-1] // size + 1
    block_after = jnp.cumsum(blocks_needed)
    first_slot = size * (block_after - blocks_needed)
    slots = jnp.where(member, first_slot[None] + place_in_group, 0).sum(axis=1)
    rows = jnp.full(blocks * size, count).at[slots].set(jnp.arange(count))
    # Blocks that no group needs go, empty, to the last.
    group_of_block = (jnp.arange(blocks)[:, None] >= block_after[None, :-1]).sum(axis=1)
    return _Layout(group_of_block, rows.reshape(blocks, size), slots)


def sample_features(
    sample: Sample,
    kernel: AbstractKernel,
    *,
    arms: int,
    rank: int,
    exact: bool = False,
    single: bool = False,
) -> FeatureBlocks:
    """The features of a sample's covariates, grouped by arm."""
    return kernel_features(
        kernel,
        sample.covariates,
        sample.weights,
        sample.treatment,
        groups=arms,
        rank=rank,
        exact=exact,
        single=single,
    )


kernel_features = compiled_quickly(FeatureBlocks.from_kernel)
