"""The estimators that a study of one treatment does not have."""

from collections.abc import Sequence
from typing import ClassVar, final

from ...flow import Density, Sample
from ...inference import Estimand
from ._method import Estimates
from ._targeted import AbstractClipped, AbstractComparator


class _AbstractOverTime(AbstractComparator):
    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        raise ValueError(
            f"{type(self).__name__} needs times to an event, or treatments over time. Leave it out "
            "of `methods`, or give a kdpe.dgps.SurvivalDGP or LongitudinalDGP."
        )


@final
class Unadjusted(_AbstractOverTime):
    """Kaplan-Meier or Aalen-Johansen in each arm, the mean of each policy's followers, or with
    mediators or an instrument the estimate that leaves out the covariates.

    Examples:
        >>> baselines.Unadjusted().name
        'unadjusted'
    """

    name: ClassVar[str] = "unadjusted"
    clip: ClassVar[float] = 0.0


@final
class IPW(AbstractClipped, _AbstractOverTime):
    """`Unadjusted`, weighted for treatment and censoring.

    A person's weight is one over the probability of being in their arm and still followed, which is
    kept at or above `clip`. Under policies, that is each period's.

    Examples:
        >>> baselines.IPW(clip=0.05).name
        'ipw'
    """

    name: ClassVar[str] = "ipw"


@final
class SDR(AbstractClipped, _AbstractOverTime):
    """The sequentially doubly robust estimator of policies' means, labelled "sdr".

    Each period regresses a doubly robust pseudo-outcome, so in each it is enough that either the
    regression or the weights are right (Luedtke, Sofrygin, van der Laan and Carone, 2017).

    Examples:
        >>> baselines.SDR().name
        'sdr'
    """

    name: ClassVar[str] = "sdr"
