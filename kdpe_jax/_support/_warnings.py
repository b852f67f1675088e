"""The kinds of warning, and the sentences that carry them."""

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from ._text import printable


class KDPEWarning(UserWarning):
    """The base of every warning from this library.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", kdpe.KDPEWarning)
    """


class ConvergenceWarning(KDPEWarning):
    """A flow did not converge, or replicates failed. Do not report the result as it is.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", kdpe.ConvergenceWarning)
    """


class BiasWarning(KDPEWarning):
    """The estimate may be off by more than its interval shows.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", kdpe.BiasWarning)
    """


class OverlapWarning(KDPEWarning):
    """Some kinds of row are hardly ever seen in an arm, so the estimate extrapolates.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", kdpe.OverlapWarning)
    """


class IntervalWarning(KDPEWarning):
    """The interval is rough or invalid, as with few rows, events or clusters.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", kdpe.IntervalWarning)
    """


class InputWarning(KDPEWarning):
    """The table, a learner, an estimand or a folder is usable, but may not be what was meant.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", kdpe.InputWarning)
    """


class WarningText(str):
    """A warning's text, which results keep as a string, with the class to raise it as.

    One that was made from a `bias` has that too, and its `size` in standard errors.
    """

    category: type[KDPEWarning]
    bias: "Bias | None" = None
    size = 0.0

    def __new__(cls, text: str, category: type[KDPEWarning] = InputWarning) -> Self:
        self = super().__new__(cls, printable(text))
        self.category = category
        return self


class Bias(NamedTuple):
    """One cause of bias, as the words around some estimands' names and then its size."""

    before: str
    between: str
    after: str

    def warning(self, sizes: Mapping[str, float]) -> WarningText:
        """Of the estimands that `sizes` names."""
        *others, last = sizes
        names = " and ".join(filter(None, [", ".join(others), last]))
        ends = min(sizes.values()), max(sizes.values())
        span = " to ".join(dict.fromkeys(f"{end:.1f}" for end in ends))
        text = WarningText(f"{self.before}{names}{self.between}{span}{self.after}", BiasWarning)
        text.bias = self
        text.size = ends[1]
        return text


def reworded(warning: str, text: str) -> str:
    """Other `text` for a warning, of the same class and cause."""
    if not isinstance(warning, WarningText):
        return text
    other = WarningText(text)
    vars(other).update(vars(warning))
    return other


def announce(texts: Iterable[str], depth: int = 1) -> None:
    """Warn of each text, at the line `depth` calls above the caller. Plain text is about input."""
    for text in texts:
        category = text.category if isinstance(text, WarningText) else InputWarning
        warnings.warn(printable(text), category, stacklevel=depth + 2)
