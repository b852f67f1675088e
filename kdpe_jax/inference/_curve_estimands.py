"""Built-in estimands of survival curves. `RiskRatio` serves for them too.

Those of risks and survival also take `PolicyMeans`.
"""

import abc
import math
from collections.abc import Hashable
from typing import Any, ClassVar, final

import equinox as eqx
from jaxtyping import Array

from ._curves import Curves, one_time
from ._estimands import AbstractContrast, AbstractEstimand, Estimand, mismatch, plain_label
from ._policy_means import PolicyMeans
from ._traits import is_built_in


class AbstractOfCurves(AbstractEstimand):
    """A summary `of` one level's curves, or its difference or ratio between two."""

    @property
    def takes_curves(self) -> bool:
        return True

    @abc.abstractmethod
    def of(self, curves: Any, level: Hashable) -> Array: ...

    def __call__(self, curves: Any) -> Array:
        if not isinstance(curves, Curves | PolicyMeans):
            raise ValueError(mismatch(self, over_time=False))
        values = [self.of(curves, level) for level in levels_of(self, curves)]
        if len(values) == 1:
            return values[0]
        treated, control = values
        return treated / control if self.log_scale else treated - control


class _AbstractOfLevel(AbstractOfCurves):
    level: Hashable = eqx.field(static=True, converter=plain_label)


class _AbstractAt(AbstractOfCurves):
    at: int | float = eqx.field(static=True, kw_only=True, converter=one_time)


@final
class Risk(_AbstractOfLevel, _AbstractAt):
    """The cumulative incidence by time `at` had everyone received `level`: of a `cause`, or any.

    Examples:
        >>> round(survival.estimate(kdpe.Risk(1, at=2)).value, 2)
        0.2
    """

    cause: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    def of(self, curves: Curves | PolicyMeans, level: Hashable) -> Array:
        return curves.risk(level, self.at, self.cause)


@final
class RiskDifference(AbstractContrast, _AbstractAt):
    """The `Risk` under `treated` minus that under `control`.

    Examples:
        >>> round(survival.estimate(kdpe.RiskDifference(at=2)).value, 2)
        -0.15
    """

    cause: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    def of(self, curves: Curves | PolicyMeans, level: Hashable) -> Array:
        return curves.risk(level, self.at, self.cause)


@final
class Survival(_AbstractOfLevel, _AbstractAt):
    """The probability of no event by time `at`, had everyone received `level`.

    Examples:
        >>> round(survival.estimate(kdpe.Survival(1, at=2)).value, 2)
        0.8
    """

    def of(self, curves: Curves | PolicyMeans, level: Hashable) -> Array:
        return curves.survival(level, self.at)


@final
class SurvivalDifference(AbstractContrast, _AbstractAt):
    """The `Survival` under `treated` minus that under `control`.

    Examples:
        >>> round(survival.estimate(kdpe.SurvivalDifference(at=2)).value, 2)
        0.15
    """

    def of(self, curves: Curves | PolicyMeans, level: Hashable) -> Array:
        return curves.survival(level, self.at)


@final
class SurvivalRatio(AbstractContrast, _AbstractAt):
    """The `Survival` under `treated` over that under `control`.

    Examples:
        >>> round(survival.estimate(kdpe.SurvivalRatio(at=2)).value, 2)
        1.23
    """

    log_scale: ClassVar[bool] = True

    def of(self, curves: Curves | PolicyMeans, level: Hashable) -> Array:
        return curves.survival(level, self.at)


@final
class RMST(_AbstractOfLevel, _AbstractAt):
    """The restricted mean survival time: the mean time free of any event up to `at`.

    Examples:
        >>> round(survival.estimate(kdpe.RMST(1, at=2)).value, 2)
        1.82
    """

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.rmst(level, self.at)


@final
class RMSTDifference(AbstractContrast, _AbstractAt):
    """The `RMST` under `treated` minus that under `control`: the time gained.

    Examples:
        >>> round(survival.estimate(kdpe.RMSTDifference(at=2)).value, 2)
        0.13
    """

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.rmst(level, self.at)


@final
class RMSTRatio(AbstractContrast, _AbstractAt):
    """The `RMST` under `treated` over that under `control`.

    Examples:
        >>> round(survival.estimate(kdpe.RMSTRatio(at=2)).value, 2)
        1.08
    """

    log_scale: ClassVar[bool] = True

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.rmst(level, self.at)


@final
class TimeLost(_AbstractOfLevel, _AbstractAt):
    """The mean time lost before `at` to one `cause`, or to any. All causes' and the `RMST` sum to
    `at`.

    Examples:
        >>> round(survival.estimate(kdpe.TimeLost(1, at=2)).value, 2)
        0.18
    """

    cause: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.time_lost(level, self.at, self.cause)


@final
class TimeLostDifference(AbstractContrast, _AbstractAt):
    """The `TimeLost` under `treated` minus that under `control`.

    Examples:
        >>> round(survival.estimate(kdpe.TimeLostDifference(at=2)).value, 2)
        -0.13
    """

    cause: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.time_lost(level, self.at, self.cause)


@final
class MedianSurvival(_AbstractOfLevel):
    """The time by which half would have had an event, had everyone received `level`.

    Examples:
        >>> round(kdpe.dgps.InformativeCensoring().truth(kdpe.MedianSurvival(1)), 1)
        4.9
    """

    of_sums: ClassVar[bool] = False

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.quantile(level, 0.5)


@final
class MedianDifference(AbstractContrast, AbstractOfCurves):
    """The `MedianSurvival` under `treated` minus that under `control`.

    Examples:
        >>> round(kdpe.dgps.InformativeCensoring().truth(kdpe.MedianDifference()), 1)
        1.6
    """

    of_sums: ClassVar[bool] = False

    def of(self, curves: Curves, level: Hashable) -> Array:
        return curves.quantile(level, 0.5)


def levels_of(estimand: AbstractEstimand, curves: Curves | PolicyMeans) -> tuple[Hashable, ...]:
    """Those whose curves a built-in estimand reads."""
    if isinstance(estimand, AbstractContrast):
        return estimand.arms(curves)
    assert isinstance(estimand, _AbstractOfLevel)
    return (estimand.level,)


def curve_bounds(estimand: Estimand) -> tuple[float, float]:
    """What is known of an estimand's range."""
    if not (is_built_in(estimand) and isinstance(estimand, AbstractOfCurves)) or estimand.log_scale:
        return -math.inf, math.inf
    most = float(estimand.at) if isinstance(estimand, _AbstractAt) else math.inf
    if isinstance(estimand, Risk | RiskDifference | Survival | SurvivalDifference):
        most = 1.0
    least = -most if isinstance(estimand, AbstractContrast) else 0.0
    return least, most
