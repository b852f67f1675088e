"""Built-in estimands of a density, the bases of all others, and their labels."""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, final

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._support import Days, as_level, position, printable
from ..flow import Density, Scalar
from ._curves import Curves, one_time
from ._means import AbstractEffectInTreated, AbstractMeans
from ._policy_means import PolicyMeans

# It takes its design's view: a `Density`, `Curves`, or some means such as `PolicyMeans`.
Estimand = Callable[[Any], Array]


def plain_label(label: Any) -> Any:
    """NumPy's numbers as Python's, which a static field can hold."""
    if not isinstance(label, Hashable):
        raise ValueError(
            f"An estimand takes one level at a time; got {label!r}. For several, give a list of "
            "estimands."
        )
    if isinstance(label, np.floating):
        return float(str(label))
    return label.item() if isinstance(label, np.generic) else label


class AbstractEstimand(eqx.Module):
    log_scale: ClassVar[bool] = False
    # The entry point whose fits alone have it, if it is one design's own.
    design: ClassVar[str] = ""
    # Whether, unless it is on the log scale, it is a sum of means of the subjects' outcomes.
    of_sums: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, view: Any, /) -> Scalar: ...

    @property
    def takes_curves(self) -> bool:
        return False

    @property
    def is_effect(self) -> bool:
        """Whether 0, or on the log scale 1, means that the treatment does nothing."""
        return False

    def quotient(self, view: Any) -> "tuple[AbstractEstimand, AbstractEstimand] | None":
        """If it is a mean effect within a group that is not seen, two sums whose ratio it is."""
        return None


class AbstractContrast(AbstractEstimand):
    treated: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)
    control: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    @property
    def is_effect(self) -> bool:
        return True

    def arms(
        self, density: Density | Curves | AbstractMeans | AbstractEffectInTreated
    ) -> tuple[Hashable, Hashable]:
        """The two levels compared. With two arms, naming one implies the other."""
        levels = density.levels
        if isinstance(density, Density):
            levels = levels or tuple(range(density.propensity.shape[1]))
        for level in (self.treated, self.control):
            if level is not None and isinstance(density, AbstractMeans):
                density.arm(level)
            elif level is not None:
                position(level, levels or ())
        return self._among(list(levels or ()))

    def _among(self, levels: list[Hashable]) -> tuple[Hashable, Hashable]:
        treated = as_level(self.treated, levels)
        control = as_level(self.control, levels)
        if len(levels) < 2:
            raise ValueError(f"{type(self).__name__} needs two levels, and there is only {levels}.")
        if treated is None and len(levels) > 2:
            more = ", ..." if self.takes_curves else ""
            raise ValueError(
                f"There are {len(levels)} levels, so say which to compare: "
                f"{type(self).__name__}(treated={levels[1]!r}, control={levels[0]!r}{more})."
            )
        if treated is None:
            treated = levels[0] if control == levels[1] else levels[1]
        if control is None:
            control = levels[1] if len(levels) == 2 and treated == levels[0] else levels[0]
        if treated == control:
            raise ValueError(
                f"treated and control are both {treated!r}: name two different levels."
            )
        return treated, control

    def means(
        self, density: Density | AbstractMeans, among: Hashable = None
    ) -> tuple[Scalar, Scalar]:
        """The two mean outcomes, over everyone or over those who received `among`.

        This is the g-formula, sum_x w(x) E[Y | a, x], where `among` multiplies w by its propensity.
        """
        if isinstance(density, AbstractMeans):
            treated, control = self.arms(density)
            return density.mean(treated), density.mean(control)
        weights = density.weights
        if among is not None:
            weights = weights * density.propensity[:, density.arm(among)]
        means = weights @ density.outcome_mean / weights.sum()
        treated, control = self.arms(density)
        return means[density.arm(treated)], means[density.arm(control)]


class AbstractScaledContrast(AbstractContrast):
    """Its two `means`, compared on the scale that is asked for."""

    scale: str = eqx.field(static=True, default="difference", kw_only=True)

    def __check_init__(self) -> None:
        if self.scale not in (scales := ["difference", "ratio", "odds_ratio"]):
            raise ValueError(f"scale must be one of {scales}; got {self.scale!r}.")

    @property
    def log_scale(self) -> bool:
        return self.scale != "difference"

    def __call__(self, means: AbstractMeans) -> Scalar:
        first, second = self.means(means)
        if self.scale == "odds_ratio":
            first = first / (1 - first)
            second = second / (1 - second)
        return first / second if self.log_scale else first - second


@final
class ArmMean(AbstractEstimand):
    """E[Y(level)]: the mean outcome had everyone received `level`.

    Examples:
        >>> round(fit.estimate(kdpe.ArmMean(1)).value, 2)
        0.59
    """

    level: Hashable = eqx.field(static=True, converter=plain_label)

    def __call__(self, density: Density | AbstractMeans) -> Scalar:
        return density.mean(self.level)


@final
class ATE(AbstractContrast):
    """The average treatment effect, E[Y(treated)] - E[Y(control)].

    As in every contrast, `control` defaults to the reference level, and with two arms `treated`
    defaults to the other.

    Examples:
        >>> round(fit.estimate(kdpe.ATE()).value, 2)
        0.17
    """

    def __call__(self, density: Density | AbstractMeans) -> Scalar:
        treated, control = self.means(density)
        return treated - control


@final
class RiskRatio(AbstractContrast):
    """E[Y(treated)] / E[Y(control)], with its interval on the log scale.

    In a survival study it is the ratio of the risks by time `at`, of one `cause` or of any. With
    an event in each period, `at` is a period.

    Examples:
        >>> round(fit.estimate(kdpe.RiskRatio(treated=0)).value, 2)
        0.7
    """

    log_scale: ClassVar[bool] = True
    at: int | float | None = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=lambda at: at if at is None else one_time(at),
    )
    cause: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.at is None and self.cause is not None:
            raise ValueError("The risk of a cause needs a time: RiskRatio(at=..., cause=...).")

    @property
    def takes_curves(self) -> bool:
        return self.at is not None

    def __call__(self, density: Density | Curves | AbstractMeans) -> Scalar:
        over_time = self.takes_curves and not isinstance(density, Density)
        if reason := mismatch(self, over_time=over_time or isinstance(density, Curves)):
            raise ValueError(reason)
        if isinstance(density, Curves) or (over_time and isinstance(density, PolicyMeans)):
            at: Any = self.at
            treated, control = self.arms(density)
            return density.risk(treated, at, self.cause) / density.risk(control, at, self.cause)
        treated, control = self.means(density)
        return treated / control


@final
class OddsRatio(AbstractContrast):
    """The marginal odds ratio of a binary outcome, with its interval on the log scale.

    Examples:
        >>> round(fit.estimate(kdpe.OddsRatio(treated=0)).value, 2)
        0.49
    """

    log_scale: ClassVar[bool] = True

    def __call__(self, density: Density | AbstractMeans) -> Scalar:
        treated, control = self.means(density)
        return treated * (1 - control) / (control * (1 - treated))


@final
class ATT(AbstractContrast):
    """The average effect among the treated, E[Y(treated) - Y(control) | A = treated].

    In a difference in differences, it is over all treated units and periods.

    Examples:
        >>> round(fit.estimate(kdpe.ATT()).value, 2)
        0.18
    """

    def __call__(self, density: Density | AbstractEffectInTreated) -> Scalar:
        if isinstance(density, AbstractEffectInTreated):
            return density.overall()
        treated, control = self.means(density, among=self.arms(density)[0])
        return treated - control


@final
class ATC(AbstractContrast):
    """The average effect among the controls, E[Y(treated) - Y(control) | A = control].

    Examples:
        >>> round(fit.estimate(kdpe.ATC()).value, 2)
        0.17
    """

    def __call__(self, density: Density) -> Scalar:
        treated, control = self.means(density, among=self.arms(density)[1])
        return treated - control


@final
class ATO(AbstractContrast):
    """The average effect under overlap weights, among those who might have had either level.

    With g and h the propensities of the two levels, a row has the weight g h / (g + h), which with
    two arms is g (1 - g) (Li, Morgan and Zaslavsky, 2018). It needs no extrapolation.

    Examples:
        >>> round(fit.estimate(kdpe.ATO()).value, 2)
        0.17
    """

    of_sums: ClassVar[bool] = False

    def __call__(self, density: Density) -> Scalar:
        treated, control = map(density.arm, self.arms(density))
        one = density.propensity[:, treated]
        other = density.propensity[:, control]
        weights = density.weights * one * other / (one + other)
        means = weights @ density.outcome_mean / weights.sum()
        return means[treated] - means[control]


@final
class QuantileEffect(AbstractContrast):
    """The `q`-quantile of Y(treated) minus that of Y(control), for a continuous outcome.

    Examples:
        >>> shifted = flow.initial_density(
        ...     sample, propensity=half, outcome_mean=half.at[:, 1].add(1), nodes=64
        ... )
        >>> print(f"{kdpe.QuantileEffect(0.9)(shifted):.1f}")
        1.0
    """

    of_sums: ClassVar[bool] = False
    q: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 0 < self.q < 1:
            raise ValueError(f"q must lie strictly between 0 and 1; got {self.q}.")

    def __call__(self, density: Density) -> Scalar:
        treated, control = self.arms(density)
        return density.quantile(treated, self.q) - density.quantile(control, self.q)


def label(estimand: Estimand) -> str:
    """A built-in estimand's class name, with any arguments given; a function's own name."""
    if not isinstance(estimand, AbstractEstimand):
        return getattr(estimand, "__name__", type(estimand).__name__)
    fields = sorted(
        dataclasses.fields(estimand),
        key=lambda field: (bool(field.kw_only), field.name in ("treated", "control")),
    )
    given = []
    for field in fields:
        value = getattr(estimand, field.name)
        if value is not None and str(value) != field.default:
            given.append(f"{field.name}={_shown(value)}" if field.kw_only else str(value))
    return type(estimand).__name__ + (printable(f"({', '.join(given)})") if given else "")


def _shown(value: object) -> object:
    return int(value) if isinstance(value, Days) and value.is_integer() else value


def mismatch(estimand: Estimand, over_time: bool) -> str | None:
    """Why an estimand is not one of this kind of study, if it is not."""
    if not isinstance(estimand, AbstractEstimand):
        return None
    if estimand.design:
        return f"{label(estimand)} needs a fit from kdpe.{estimand.design}."
    if estimand.takes_curves == over_time:
        return None
    if over_time:
        return (
            f"{label(estimand)} names no time, so a survival study has none. Use one such as "
            "kdpe.RiskDifference(at=...), kdpe.RiskRatio(at=...) or kdpe.RMSTDifference(at=...)."
        )
    return (
        f"{label(estimand)} needs times to an event, as kdpe.fit_survival takes. Here use one such "
        "as kdpe.ATE()."
    )
