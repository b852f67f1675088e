"""What a fit remembers of how it was made."""

from typing import NamedTuple

import numpy as np

from ..flow import FeatureBlocks, SolveOptions
from ..inference import KernelWeights
from ..nuisance import AbstractLearners


class Settings(NamedTuple):
    """The choices behind a fit.

    Attributes:
        learners: None if they cannot be run again, as a user's own cannot after loading.
        bandwidth: One a covariate, or None under a user's kernel.
        tuning: A row for each step of the tuner: the loss, the bandwidths, then the kernel's
            weights (which 0.1 did not have).
        subgroup: The condition that picked the rows, if one did.
    """

    learners: AbstractLearners | None
    folds: int
    seed: int
    bandwidth: np.ndarray | None
    tuning: np.ndarray | None
    subgroup: str | None = None


class Recipe(NamedTuple):
    """What all of a fit's flows share.

    Attributes:
        features: Those of each of the data's frames.
        weights: Of the outcome kernel's parts. None in a fit saved by 0.1, which had only one.
        options: For `solve`.
        tuned: Whether the kernel was chosen on these rows.
        compact: Whether links are padded to one shape, and a mean is carried on two nodes. Not so
            under a stopping rule that may look at the density, nor in a file of version 1 or 2.
    """

    features: dict[str, FeatureBlocks]
    weights: KernelWeights | None
    options: SolveOptions
    tuned: bool = False
    compact: bool = False
