"""One thing for a learner to predict, and the forms in which it may see the rows."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._support import array_module
from ..tables import Covariates

Input = np.ndarray | pd.DataFrame
# From some rows, and the arm to give each if arms are an input, to a learner's input.
View = Callable[[np.ndarray, np.ndarray | None], Input]


class Estimator(Protocol):
    """The least that a learner has. What else it offers is found out as it is needed."""

    def fit(self, X: Any, y: np.ndarray, /) -> object: ...


class Names(NamedTuple):
    """What a learner's columns are called, and which of the covariates were categoricals."""

    covariates: Covariates
    categoricals: frozenset[str]
    arm: str
    levels: tuple[Hashable, ...]


class Task(NamedTuple):
    """One thing to predict, on some records.

    Attributes:
        argument: The keyword that names its learner.
        target: Class numbers if `classes`, otherwise numbers; NaN on rows not to learn from.
            With two classes it may be a probability of the second.
        arms: If not None, each row's arm: it joins `x`, and is predicted at each of `levels`.
        copies: How often a bootstrap drew each row.
        subject: The target in words, for messages.
        learner: None for the default library.
        subjects: Each record's subject, whose fold it shares, unless each is one record.
        library: The default, if it is not the usual Super Learner's.
        is_response: Whether it is a mean that estimands are made of, and not a part of a weight.
        note: What its design needs to know of it, to complete it.
    """

    argument: str
    x: np.ndarray
    target: np.ndarray
    classes: int
    arms: np.ndarray | None
    levels: int
    weights: np.ndarray
    copies: np.ndarray
    subject: str = "its target"
    learner: object = None
    names: Names | None = None
    clusters: np.ndarray | None = None
    subjects: np.ndarray | None = None
    library: dict[str, Estimator] | None = None
    is_response: bool = False
    note: object = None

    def shares(self, target: np.ndarray) -> np.ndarray:
        """Some of its targets as they would be predicted: a column a class, or one column."""
        if self.classes == 2:
            return array_module(target).column_stack([1 - target, target])
        if self.classes:
            return target[:, None] == np.arange(self.classes)
        return target[:, None]

    def arms_of(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros(len(rows), int) if self.arms is None else self.arms[rows]

    def errors(self, predictions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those of some rows at their own arms, times the roots of their weights.

        The `predictions` end in the axes rows, arms and classes.
        """
        errors = predictions[..., rows, self.arms_of(rows), :] - self.shares(self.target[rows])
        return errors * np.sqrt((self.weights * self.copies)[rows])[:, None]

    def views(self) -> list[View]:
        """In the order to try them. Every learner that can take the array gets the array.

        The user's own columns come before the encoded ones, among which a selector of text
        columns would find nothing, and so drop a confounder without a word.
        """
        named = self.names is not None and self.learner is not None
        return [self._array, self._given, self._encoded] if named else [self._array]

    def _array(self, rows: np.ndarray, arms: np.ndarray | None) -> np.ndarray:
        if arms is None:
            return self.x[rows]
        return np.hstack([self.x[rows], np.eye(self.levels)[arms, 1:]])

    def _encoded(self, rows: np.ndarray, arms: np.ndarray | None) -> pd.DataFrame:
        assert self.names is not None
        covariates, _, treatment, levels = self.names
        names = [covariates.columns[j].name for j in covariates.used] or ["constant"]
        if arms is not None:
            by_level = [f"{treatment}={level}" for level in levels[1:]]
            names += by_level if self.levels > 2 else [treatment]
        return pd.DataFrame(self._array(rows, arms), columns=pd.Index(names))

    def _given(self, rows: np.ndarray, arms: np.ndarray | None) -> pd.DataFrame:
        """Labels stay labels. Missing numbers are imputed and flagged, and two arms are 0 and 1."""
        assert self.names is not None
        covariates, categoricals, treatment, levels = self.names
        columns = {}
        flags = {}
        for name in covariates.sources:
            column = covariates.decoded(name).iloc[rows].reset_index(drop=True)
            columns[name] = column
            if isinstance(column.dtype, pd.CategoricalDtype):
                if name not in categoricals:
                    columns[name] = column.astype(object).infer_objects()
            elif (missing := covariates.missing(name)).any():
                flags[f"{name} (missing)"] = missing[rows] * 1.0
        if arms is not None:
            labels = pd.Series(levels).to_numpy()[arms]
            flags[treatment] = labels if self.levels > 2 else arms * 1.0
        return pd.DataFrame(flags | columns)[[*columns, *(k for k in flags if k not in columns)]]
