"""What a fit remembers of how it was made."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from ._predictions import Learners


class Settings(NamedTuple):
    """The choices behind a fit.

    Attributes:
        learners: None if they cannot be run again, as a user's own cannot after loading.
        bandwidth: One a covariate, or None under a user's kernel.
        tuning: A row for each step of the tuner: the loss, the bandwidths, then the kernel's
            weights (which 0.1 did not have).
        subgroup: The condition that picked the rows, if one did.
    """

    learners: Learners | None
    folds: int
    seed: int
    bandwidth: np.ndarray | None
    tuning: np.ndarray | None
    subgroup: str | None = None


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
