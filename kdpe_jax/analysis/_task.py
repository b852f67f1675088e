"""One thing for a learner to predict, and the forms in which it may see the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._data import Data

# From some rows, and the arm to give each if arms are an input, to a learner's input.
View = Callable[[np.ndarray, np.ndarray | None], Any]


class Task(NamedTuple):
    """One thing to predict.

    Attributes:
        argument: The keyword of `fit` that names its learner, for messages.
        target: Class numbers if `classes`, otherwise numbers; NaN on rows not to learn from.
        arms: If not None, each row's arm: it joins `x`, and is predicted at each of `levels`.
        copies: How often a bootstrap drew each row.
        data: The study, for a user's learner that needs its names or clusters.
        subject: The target in words, for messages.
    """

    argument: str
    x: np.ndarray
    target: np.ndarray
    classes: int
    arms: np.ndarray | None
    levels: int
    weights: np.ndarray
    copies: np.ndarray
    data: Data | None = None
    subject: str = "its target"

    def views(self) -> list[View]:
        """In the order to try them. Every learner that can take the array gets the array.

        The user's own columns come before the encoded ones, among which a selector of text
        columns would find nothing, and so drop a confounder without a word.
        """
        return [self._array] if self.data is None else [self._array, self._given, self._encoded]

    def _array(self, rows: np.ndarray, arms: np.ndarray | None) -> np.ndarray:
        if arms is None:
            return self.x[rows]
        return np.hstack([self.x[rows], np.eye(self.levels)[arms, 1:]])

    def _encoded(self, rows: np.ndarray, arms: np.ndarray | None) -> pd.DataFrame:
        assert self.data is not None
        covariates, treatment = self.data.covariates, self.data.roles["treatment"]
        names = [covariates.columns[j].name for j in covariates.used] or ["constant"]
        if arms is not None:
            by_level = [f"{treatment}={level}" for level in self.data.levels[1:]]
            names += by_level if self.levels > 2 else [treatment]
        return pd.DataFrame(self._array(rows, arms), columns=pd.Index(names))

    def _given(self, rows: np.ndarray, arms: np.ndarray | None) -> pd.DataFrame:
        """Labels stay labels. Missing numbers are imputed and flagged, and two arms are 0 and 1."""
        assert self.data is not None
        data, covariates = self.data, self.data.covariates
        columns, flags = {}, {}
        for name in covariates.sources:
            columns[name] = column = covariates.decoded(name).iloc[rows].reset_index(drop=True)
            if isinstance(column.dtype, pd.CategoricalDtype):
                if not isinstance(data.originals.columns[name].dtype, pd.CategoricalDtype):
                    columns[name] = column.astype(object).infer_objects()
            elif (missing := covariates.missing(name)).any():
                flags[f"{name} (missing)"] = missing[rows] * 1.0
        if arms is not None:
            labels = pd.Series(data.levels).to_numpy()[arms]
            flags[data.roles["treatment"]] = labels if self.levels > 2 else arms * 1.0
        return pd.DataFrame(flags | columns)[[*columns, *(k for k in flags if k not in columns)]]
