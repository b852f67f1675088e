"""The estimators that only a survival study has."""

from collections.abc import Sequence
from typing import ClassVar, final

import equinox as eqx

from ..designs.survival import Replicate
from ..flow import Density, Sample
from ..inference import Estimand
from ._method import AbstractMethod, Estimates


class _AbstractOfTimes(AbstractMethod):
    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        raise ValueError(
            f"{type(self).__name__} needs times to an event. Leave it out of `methods`, or give a "
            "kdpe.dgps.SurvivalDGP."
        )


@final
class KaplanMeier(_AbstractOfTimes):
    """Kaplan-Meier in each arm, or Aalen-Johansen under several causes, labelled "unadjusted".

    Examples:
        >>> baselines.KaplanMeier().name
        'unadjusted'
    """

    name: ClassVar[str] = "unadjusted"

    def _of_survival(
        self, study: Replicate, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        return Estimates(*study.by_rival(self.name, 0.0, estimands))


@final
class WeightedKaplanMeier(_AbstractOfTimes):
    """`KaplanMeier` weighted for treatment and censoring, labelled "ipw".

    The chance of being in an arm and still followed is kept at or above `clip`.

    Examples:
        >>> baselines.WeightedKaplanMeier(clip=0.05).name
        'ipw'
    """

    name: ClassVar[str] = "ipw"
    clip: float = eqx.field(default=0.01, kw_only=True)

    def _of_survival(
        self, study: Replicate, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        return Estimates(*study.by_rival(self.name, self.clip, estimands))
