"""Which of the built-in estimands a study of policies has."""

import math

import numpy as np

from ...inference import (
    ATE,
    AbstractContrast,
    ArmMean,
    DoseEffect,
    Estimand,
    OddsRatio,
    PolicyMeans,
    Risk,
    RiskDifference,
    RiskRatio,
    Survival,
    SurvivalDifference,
    SurvivalRatio,
    bounds_of,
    is_built_in,
    is_odds_ratio,
    label,
)
from ._data import History
from ._doses import atoms_of

_OF_MEANS = ArmMean | ATE | RiskRatio | OddsRatio
_OF_RISKS = Risk | RiskDifference | Survival | SurvivalDifference | SurvivalRatio


def not_of_policies(estimand: Estimand) -> str | None:
    if not is_built_in(estimand) or isinstance(estimand, _OF_MEANS | _OF_RISKS | DoseEffect):
        return None
    return (
        f"{label(estimand)} is not a function of the policies' means. Use kdpe.ATE, kdpe.ArmMean, "
        "a ratio, kdpe.RiskDifference(at=...) or its like, or your own function of PolicyMeans."
    )


def undefined(estimand: Estimand, data: History, means: PolicyMeans) -> str | None:
    """Why a built-in estimand has no meaning here, if it has none."""
    if (reason := not_of_policies(estimand)) or not is_built_in(estimand):
        return reason
    name = label(estimand)
    outcome = data.roles["outcome"]
    if not (estimand.log_scale and isinstance(estimand, AbstractContrast)):
        return None
    odds = is_odds_ratio(estimand)
    at = getattr(estimand, "at", None)
    if odds and not 0 <= np.nanmin(data.outcome) <= np.nanmax(data.outcome) <= 1:
        return f"{name} needs an outcome between 0 and 1, and {outcome!r} is not. Use the ATE."
    if isinstance(estimand, DoseEffect):
        ends = np.array(estimand.means(means))
        inside = ends.min() > 0 and not (odds and ends.max() >= 1)
        reason = f"{name} is not defined: the curve is at {ends.round(3)}. Use the difference."
        return None if inside else reason
    for policy in estimand.arms(means):
        mean = float(means.mean(policy) if at is None else means.risk(policy, at))
        mean = 1 - mean if isinstance(estimand, SurvivalRatio) else mean
        if mean <= 0 or (odds and mean >= 1):
            return f"{name} is not defined: policy {policy!r} has {mean:.3g}. Use the difference."
        end = data.periods - 1 if at is None else data.labels.index(at)
        needs_events = not isinstance(estimand, SurvivalRatio)
        if needs_events and not _has_events(data, means.arm(policy), end):
            return f"{name} is not defined: policy {policy!r} has no events. Use the difference."
    return None


def _has_events(data: History, policy: int, end: int) -> bool:
    """Among those whose last treatment agreed with the policy, whom its flows learn from."""
    counted = (data.weights > 0) & (np.nan_to_num(data.outcome) != 0)
    return any(np.any(counted & (data.last == t) & data.agrees(t, policy)) for t in range(end + 1))


def usual_estimands(data: History, means: PolicyMeans) -> list[Estimand]:
    """At the end: each policy against the reference, then each by itself.

    A dose with no policy to compare has the effect between two usual doses.
    """
    names = data.policies
    if len(names) == 1 and means.dose is not None:
        return [_between_quartiles(data), ArmMean(names[0])]
    pairs = [{"treated": name, "control": names[0]} for name in names[1:]]
    pairs = [{}] if len(names) == 2 else pairs
    if data.horizons:
        at = data.labels[-1]
        contrasts = [kind(at=at, **pair) for pair in pairs for kind in (RiskDifference, RiskRatio)]
        each: list[Estimand] = [Risk(name, at=at) for name in names]
    else:
        kinds = [ATE, RiskRatio, OddsRatio] if data.two_values == (0, 1) else [ATE]
        contrasts = [kind(**pair) for pair in pairs for kind in kinds]
        each = [ArmMean(name) for name in names]
    return [e for e in contrasts if not undefined(e, data, means)] + each


def _between_quartiles(data: History) -> DoseEffect:
    """They are rounded. Atoms are left out if they can be, since the curve smooths over a jump."""
    doses = data.given[0, data.weights > 0]
    weights = data.weights[data.weights > 0]
    low = doses.min()
    high = doses.max()
    kept = ~np.isin(doses, atoms_of(doses))
    # The last of these that differ is taken: the range, all doses' quartiles, those without atoms.
    for rows in filter(np.any, (np.ones_like(kept), kept)):
        found = np.quantile(doses[rows], [0.25, 0.75], weights=weights[rows], method="inverted_cdf")
        if found[0] < found[1]:
            low, high = found
    digits = 1 - math.floor(math.log10(high - low))
    ends = np.round([low, high], digits).clip(doses.min(), doses.max()).tolist()
    low, high = (int(end) if float(end).is_integer() else end for end in ends)
    return DoseEffect(treated=high, control=low)


def bounds_for(estimand: Estimand, data: History) -> tuple[float, float]:
    if isinstance(estimand, Risk | Survival):
        return 0.0, 1.0
    if not data.two_values:
        return -math.inf, math.inf
    low, high = data.two_values
    return bounds_of(estimand, low, high)
