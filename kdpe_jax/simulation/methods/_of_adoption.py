"""The estimators that only a difference in differences has."""

from collections.abc import Sequence
from typing import ClassVar, final

from ...flow import Density, Sample
from ...inference import Estimand
from ._method import Estimates
from ._targeted import AbstractClipped, AbstractComparator


class _AbstractOfAdoption(AbstractComparator):
    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        raise ValueError(f"{type(self).__name__} needs a difference in differences.")


@final
class CallawaySantAnna(AbstractClipped, _AbstractOfAdoption):
    """The doubly robust estimator of R's did, from linear and logistic models of main terms.

    Examples:
        >>> baselines.CallawaySantAnna().name
        'callaway-santanna'
    """

    name: ClassVar[str] = "callaway-santanna"


@final
class TWFE(_AbstractOfAdoption):
    """Two-way fixed effects: one coefficient for the ATT, and otherwise one an event time.

    Examples:
        >>> baselines.TWFE().name
        'twfe'
    """

    name: ClassVar[str] = "twfe"
    clip: ClassVar[float] = 0.0
