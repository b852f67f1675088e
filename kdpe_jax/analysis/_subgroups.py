"""Which rows a subgroup holds."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._data import Data, require_every_arm
from ._values import as_levels

_MOST_GROUPS = 50


def restrict(data: Data, where: Any, name: str) -> Data:
    """The data with weight 0 outside the subgroup."""
    if isinstance(where, str):
        try:
            where = data.covariates.frame().eval(where, local_dict={}, global_dict={})
        except Exception as error:
            raise ValueError(
                f"Could not read the subgroup {where!r} ({error}). Write a condition on the "
                f"covariates {data.covariates.sources}, such as 'age >= 50'."
            ) from None
    members = np.asarray(where)
    if members.dtype != bool or members.shape != (data.rows,):
        raise ValueError(
            f"A subgroup is a condition on the covariates, or True or False for each of the "
            f"{data.rows} rows; got {members.dtype} values of shape {members.shape}."
        )
    restricted = dataclasses.replace(data, weights=data.weights * members)
    require_every_arm(restricted, f" within the subgroup {name}")
    return restricted


def groups(data: Data, covariate: str) -> Iterator[tuple[Any, np.ndarray]]:
    """Each value of a covariate with its rows. Rows that lack it form the group "missing"."""
    frame = data.covariates.frame()
    if covariate not in frame:
        raise ValueError(f"by must be one of the covariates {list(frame)}; got {covariate!r}.")
    codes, labels = as_levels(pd.Series(frame[covariate]))
    if len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"Covariate {covariate!r} has {len(labels):,} values, too many to report one by one. "
            f"Use a condition, such as fit.subgroup('{covariate} > 0')."
        )
    for code, label in [*enumerate(labels), (-1, "missing")]:
        if np.any(data.weights[codes == code] > 0):
            yield label, codes == code
