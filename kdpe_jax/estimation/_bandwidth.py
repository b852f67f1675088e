"""The default kernel of a table, from the `bandwidth` argument."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from .._defaults import Defaults
from ..flow import Gaussian
from ..inference import mean_gaussian
from ..tables import Covariates, Subjects

TUNE_EXACT = "tune-exact"


class TableKernel(eqx.Module):
    """Makes the default kernel on standardised columns, from one bandwidth a covariate."""

    owners: np.ndarray
    count: np.ndarray

    def __init__(self, covariates: Covariates, names: list[str], *, width: int) -> None:
        """`names` are the covariates that the bandwidths will be of, in their order.

        The kernel takes `width` columns, of which those past the covariates' hold zeros.
        """
        used = [names.index(covariates.columns[j].source) for j in covariates.used]
        self.owners = np.array(used + [0] * (width - len(used)))
        self.count = np.asarray(float(covariates.unit_count))

    def __call__(self, bandwidth: Array | np.ndarray) -> Gaussian:
        return mean_gaussian(bandwidth[self.owners], 1.0, self.count)


def asks_for_tuning(bandwidth: object) -> bool:
    return isinstance(bandwidth, str) and bandwidth in ("tune", TUNE_EXACT)


def check_bandwidth(bandwidth: Any, data: Subjects, defaults: Defaults) -> np.ndarray:
    """One bandwidth a covariate. Tuning starts from the default."""
    sources = data.kernel_columns
    if bandwidth is None or asks_for_tuning(bandwidth):
        bandwidth = defaults.bandwidth
    if isinstance(bandwidth, Mapping | pd.Series):
        named = {str(name): value for name, value in bandwidth.items()}
        if unknown := [name for name in named if name not in sources]:
            raise ValueError(f"bandwidth names {unknown}, but the covariates are {sources}.")
        bandwidth = [named.get(name, defaults.bandwidth) for name in sources] or defaults.bandwidth
    try:
        values = np.asarray(bandwidth, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(sources),)) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f'bandwidth must be "tune", "{TUNE_EXACT}", a positive number, or one for each of the '
            f"{len(sources)} covariates; got {bandwidth!r}."
        )
    return np.broadcast_to(values, max(len(sources), 1)).copy()
