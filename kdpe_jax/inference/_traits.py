"""What is known of any estimand: its scale and range, and what it needs of a fit."""

import dataclasses
import math
from typing import TypeGuard

from ._estimands import (
    ATC,
    ATO,
    ATT,
    AbstractContrast,
    AbstractEstimand,
    AbstractScaledContrast,
    ArmMean,
    Estimand,
    OddsRatio,
    QuantileEffect,
)
from ._means import AbstractMeans
from ._ordered import MannWhitney, OfOrder, OutcomeProbability


def on_log_scale(estimand: Estimand) -> bool:
    return isinstance(estimand, AbstractEstimand) and estimand.log_scale


def is_odds_ratio(estimand: Estimand) -> bool:
    scaled = isinstance(estimand, AbstractScaledContrast) and estimand.scale == "odds_ratio"
    return scaled or isinstance(estimand, OddsRatio)


def is_built_in(estimand: object) -> TypeGuard[AbstractEstimand]:
    """A user's subclass may compute anything."""
    package = type(estimand).__module__.rpartition(".")[0]
    return isinstance(estimand, AbstractEstimand) and package == __package__


def is_spanned(estimand: Estimand) -> bool:
    """Whether the usual clever covariates are known to hold its Riesz representer."""
    return is_built_in(estimand) and not isinstance(estimand, ATO)


def is_linear(estimand: Estimand) -> bool:
    """Whether it is known to be a sum of means, such as a difference of two."""
    return is_built_in(estimand) and estimand.of_sums and not estimand.log_scale


def needs_density(estimand: Estimand) -> bool:
    """Whether it is a built-in one that the arms' means do not give."""
    return isinstance(estimand, ATT | ATC | ATO | QuantileEffect | OfOrder)


def null_of(estimand: Estimand) -> float:
    """The value that means no effect. Only a built-in effect is known to have one."""
    if isinstance(estimand, MannWhitney):
        return 0.5
    known = is_built_in(estimand) and estimand.is_effect
    return float(on_log_scale(estimand)) if known else math.nan


def bounds_of(estimand: Estimand, low: float, high: float) -> tuple[float, float]:
    """What is known of an estimand's range, if the outcome lies between `low` and `high`."""
    if not is_built_in(estimand) or estimand.log_scale:
        return -math.inf, math.inf
    if isinstance(estimand, OfOrder):
        return 0.0, 1.0
    return (low, high) if isinstance(estimand, ArmMean) else (low - high, high - low)


def by_position(estimand: AbstractEstimand, density: AbstractMeans) -> AbstractEstimand:
    """The same estimand for a density whose levels are 0, 1, ..."""
    if isinstance(estimand, ArmMean | OutcomeProbability):
        return dataclasses.replace(estimand, level=density.arm(estimand.level))
    assert isinstance(estimand, AbstractContrast)
    treated, control = estimand.arms(density)
    return dataclasses.replace(estimand, treated=density.arm(treated), control=density.arm(control))


def require_estimand(estimand: object) -> None:
    if isinstance(estimand, type):
        raise TypeError(f"Pass an estimand, not its class: {estimand.__name__}(), with brackets.")
    if not callable(estimand):
        by_name = f" Of a parameter's own, it is lambda p: p[{estimand!r}]."
        raise TypeError(
            f"An estimand is a function of the density, such as kdpe.ATE(); got {estimand!r}."
            + by_name * isinstance(estimand, str)
        )


def needs_shape(estimand: Estimand, two_values: bool) -> bool | None:
    """Whether it needs the outcome's whole law debiased. None if only trying it can tell."""
    if two_values or is_function_of_means(estimand):
        return False
    return True if isinstance(estimand, QuantileEffect | OfOrder) else None


def is_function_of_means(estimand: Estimand) -> bool:
    return isinstance(estimand, AbstractEstimand) and not isinstance(
        estimand, QuantileEffect | OfOrder
    )
