"""The kernel that `fit` uses, from its `kernel` and `bandwidth` arguments."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..flow import Gaussian, Sample
from ..inference._debias import BANDWIDTH
from ._data import Data


class TableKernel(eqx.Module):
    """Makes the default kernel from one bandwidth a covariate."""

    owners: np.ndarray
    scale: np.ndarray

    def __init__(self, data: Data) -> None:
        self.owners, scale = data.covariates.bandwidth_map()
        self.scale = np.asarray(scale)

    def __call__(self, sample: Sample, bandwidth: Array | np.ndarray) -> Gaussian:
        return Gaussian(bandwidth[self.owners] * self.scale)


def check_bandwidth(bandwidth: Any, data: Data) -> np.ndarray:
    """One bandwidth a covariate. Tuning starts from the default."""
    sources = data.covariates.sources
    if bandwidth is None or (isinstance(bandwidth, str) and bandwidth == "tune"):
        bandwidth = BANDWIDTH
    if isinstance(bandwidth, Mapping | pd.Series):
        named = {str(name): value for name, value in bandwidth.items()}
        if unknown := [name for name in named if name not in sources]:
            raise ValueError(f"bandwidth names {unknown}, but the covariates are {sources}.")
        bandwidth = [named.get(name, BANDWIDTH) for name in sources] or BANDWIDTH
    try:
        values = np.asarray(bandwidth, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(sources),)) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f'bandwidth must be "tune", a positive number, or one for each of the {len(sources)} '
            f"covariates; got {bandwidth!r}."
        )
    return np.broadcast_to(values, max(len(sources), 1)).copy()
