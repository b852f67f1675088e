"""What a model needs of the kernel, to pose its problem."""

import hashlib
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from .._support import is_traced
from ..flow import FeatureBlocks, compiled_quickly
from ..inference import KernelWeights


@dataclass(frozen=True, eq=False)
class Kernel:
    """The covariates' features in each of the data's frames, and the weights of the parts.

    Attributes:
        weights: None in a fit saved by 0.1, which had no clever covariates.
    """

    features: dict[str, FeatureBlocks]
    weights: KernelWeights | None
    _taken: dict[tuple[str, bytes], FeatureBlocks] = field(default_factory=dict, repr=False)

    def at(self, frame: str, rows: np.ndarray) -> FeatureBlocks:
        """The features of some rows, in one group. All repeats and resamples share one copy."""
        if is_traced(self.features[frame]):
            return _taken(self.features[frame], rows)
        key = frame, hashlib.sha1(rows.tobytes(), usedforsecurity=False).digest()
        if key not in self._taken:
            self._taken[key] = _taken(self.features[frame], rows)
        return self._taken[key]


@compiled_quickly
def _taken(features: FeatureBlocks, rows: np.ndarray) -> FeatureBlocks:
    one_group = jnp.zeros_like(rows)
    return FeatureBlocks.from_rows(features.by_row()[rows], one_group, 1, features.trace_error)
