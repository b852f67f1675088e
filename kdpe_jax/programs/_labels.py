"""A column of labels as a program sees it, which refuses a comparison that would mislead."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, final

import numpy as np
import pandas as pd

from ..tables import as_levels, tidy
from ._lines import calling_line

_ORDERINGS = np.less, np.less_equal, np.greater, np.greater_equal


class NoSuchLabel(ValueError):
    pass


class Choices(NamedTuple):
    """The labels that a column may have: all of a categorical's, even those that no row has."""

    column: str
    labels: tuple[Hashable, ...]
    is_ordered: bool

    @classmethod
    def of(cls, given: pd.Series) -> "Choices":
        if not isinstance(given.dtype, pd.CategoricalDtype):
            return cls(str(given.name), as_levels(tidy(given)).labels, is_ordered=False)
        every = pd.Series(pd.Categorical(given.cat.categories, dtype=given.dtype), name=given.name)
        return cls(str(given.name), as_levels(tidy(every)).labels, bool(given.cat.ordered))

    def require(self, label: object) -> None:
        if label is not None and label not in self.labels:
            raise NoSuchLabel(
                f"In {calling_line()}, {self.column!r} is compared with {label!r}, which it never "
                f"is. Its labels are {list(self.labels[:20])}. If that one may be absent, make it "
                "a level of a categorical."
            )

    def ranks(self, values: Any) -> np.ndarray:
        """With NaN for a gap."""
        if not self.is_ordered:
            raise TypeError(
                f"In {calling_line()}, the labels of {self.column!r} have no order. Compare them "
                "by == or .isin, or make the column an ordered categorical."
            )
        places = pd.Index(self.labels, dtype=object).get_indexer(pd.Index(np.ravel(values)))
        return np.where(places < 0, np.nan, places).reshape(np.shape(values))


@final
class Labels(np.ndarray):
    """NumPy alone would order them by the alphabet, and find a misspelt one in no row."""

    choices: Choices

    @classmethod
    def of(cls, values: np.ndarray, choices: Choices) -> "Labels":
        labels = values.view(cls)
        labels.choices = choices
        return labels

    def __array_finalize__(self, source: Any) -> None:
        if hasattr(source, "choices"):
            self.choices = source.choices

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(one) if isinstance(one, Labels) else one for one in inputs]
        if ufunc in (np.equal, np.not_equal, *_ORDERINGS):
            for label in (one for one in plain if not np.ndim(one)):
                self.choices.require(np.asarray(label, object).item())
        if ufunc in _ORDERINGS:
            plain = [self.choices.ranks(one) for one in plain]
        return getattr(ufunc, method)(*plain, **options)

    def isin(self, labels: Iterable[Hashable]) -> np.ndarray:
        return np.any([np.zeros(self.shape, bool), *(self == label for label in labels)], axis=0)
