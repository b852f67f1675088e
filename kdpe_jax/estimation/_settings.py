"""What a fit remembers of how it was made."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._defaults import Defaults
from ..flow import SolveOptions
from ..nuisance import AbstractLearners
from ..problems import AbstractModel, Kernel


class Settings(NamedTuple):
    """The choices behind a fit.

    Attributes:
        learners: None if they cannot be run again, as a user's own cannot after loading.
        bandwidth: One a covariate, or None under a user's kernel.
        tuning: A row for each step of the tuner: the loss, the bandwidths, then the kernel's
            weights (which 0.1 did not have).
        subgroup: The condition that picked the rows, if one did.
        first_format: Of the file that first held this fit, if it was loaded.
        is_quick: Whether its effort was.
    """

    learners: AbstractLearners | None
    folds: int
    seed: int
    bandwidth: np.ndarray | None
    tuning: np.ndarray | None
    subgroup: str | None = None
    first_format: int | None = None
    is_quick: bool = False


class EarlierFormulas(Protocol):
    """The formulas of the release that made a saved fit, where they are no longer ours."""

    @property
    def format(self) -> int: ...

    def amended(self, model: AbstractModel, design: str, data: Any) -> AbstractModel: ...


class Recipe(NamedTuple):
    """What all of a fit's flows share.

    Attributes:
        options: For `solve`.
        tuned: Whether the kernel was chosen on these rows.
        compact: Whether regressions are padded to one shape, and a mean is carried on two nodes.
            Not so under a stopping rule that may look at the density, nor in formats 1 and 2.
    """

    kernel: Kernel
    options: SolveOptions
    defaults: Defaults
    tuned: bool = False
    compact: bool = False
    release: EarlierFormulas | None = None
