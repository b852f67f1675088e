"""Warnings about a survival study, or one of its estimates, each with its remedy."""

import numpy as np

from ..._support import BiasWarning, OverlapWarning, WarningText
from ...estimation import (
    FEW_EVENTS,
    POOR_SHARE,
    EmptyCells,
    few_clusters,
    overlap_warnings,
    rough_arm,
    small_arm,
    unsolved_warning,
)
from ...inference import Estimand
from ...models import Start
from ...nuisance import hardly_seen
from ._data import SurvivalData
from ._read import later_start

# A share of the effective size, and a gap in standard deviations of a covariate.
_LEAST_ENTRANTS = 0.25
_UNLIKE = 0.6
# Of the last time. Ages do not all begin as late as this, but years and serial dates do.
_CALENDAR = 0.8
_FEW_SO_FAR = f"under {FEW_EVENTS} events of the kind and by the time asked for"


def thin_data(data: SurvivalData) -> list[str]:
    arms = range(len(data.levels))
    warnings = [text for arm in arms for text in _thin_arm(data, arm) + _thin_start(data, arm)]
    if data.entry is not None and data.entry.min() > _CALENDAR * data.time.max():
        warnings.append(
            f"Nobody enters before {data.entry.min():g}, so the times look like a calendar's, and "
            "the curves run along that. To count from each person's own entry, give "
            f"{data.roles['entry']!r} as start= too."
        )
    return warnings + few_clusters(data)


def _thin_arm(data: SurvivalData, arm: int) -> list[str]:
    events = int(data.arm_events()[arm])
    count = {0: "no events", 1: "only 1 event"}.get(events, f"only {events} events")
    return [rough_arm(data, arm, count)] if events < FEW_EVENTS else small_arm(data, arm)


def _thin_start(data: SurvivalData, arm: int) -> list[str]:
    """While few have entered, one event moves the whole curve, and many may go unseen."""
    if data.entry is None:
        return []
    risk = data.risk_set(arm)
    events = data.time[data.rare & (data.weights > 0)]
    times = np.append(events, np.nextafter(risk.times[risk.empties], np.inf))
    times = np.sort(times[times < risk.times[risk.start]])
    count = data.at_risk(data.members(arm), times)
    if not len(early := np.flatnonzero(count < risk.needed)):
        return []
    text = (
        f"Level {data.levels[arm]!r} of {data.roles['treatment']!r} has "
        f"{count[early[-1]] or 'nobody'} at risk at time {times[early[-1]]:g}, when the study is "
        "under way. Events until then may be missed, or count for too much, in all its later "
        f"risks. {later_start(data)}"
    )
    return [WarningText(text, BiasWarning)]


def poor_overlap(data: SurvivalData, empty: EmptyCells, propensity: np.ndarray) -> list[str]:
    consequence = "its curves rest on extrapolation."
    return overlap_warnings(data, empty, propensity, who="people", consequence=consequence)


def poor_entry(data: SurvivalData, masses: np.ndarray) -> list[str]:
    """`masses` are the people's in the curves."""
    if data.entry is None or not data.arm_events().any():
        return []
    weights = data.weights / data.weights.sum()
    causes = []
    if (share := (weights @ weights) / (masses @ masses)) < _LEAST_ENTRANTS:
        causes.append(f"a few stand for so many that the effective size falls to {share:.0%}")
    time = np.quantile(data.time[data.rare & (weights > 0)], 0.1)
    early = data.entry <= time
    x = data.covariates.standardised(data.weights)
    early_shares = weights * early / max(weights @ early, 1e-300)
    late_shares = weights * ~early / max(weights @ ~early, 1e-300)
    gaps = np.abs((early_shares - late_shares) @ x) * late_shares.any()
    # That of a difference in the means of a standardised covariate, if entry were unrelated to it.
    se = np.linalg.norm([early_shares, late_shares])
    if gaps.max() > max(_UNLIKE, 4 * se):
        name = data.covariates.columns[data.covariates.used[gaps.argmax()]].name
        causes.append(f"those who had entered by time {time:.3g} differ from the rest in {name!r}")
    text = "The early curves rest on extrapolation, for of the entrants {}. {}"
    return [WarningText(text.format(cause, later_start(data)), OverlapWarning) for cause in causes]


def still_followed(data: SurvivalData, fitted: Start, time: float) -> tuple[np.ndarray, np.ndarray]:
    """In the interval that holds `time`: people's probability of being uncensored in each arm, and
    each arm's share of those with no event yet who hardly ever are.
    """
    passed = np.searchsorted(data.cuts, time)
    weights = np.asarray(fitted.weights)
    followed = np.asarray(fitted.followed[..., passed])
    event_free = weights[:, None] * np.prod(1 - fitted.hazards[..., :passed], axis=(0, -1))
    lost = (event_free * hardly_seen(weights, followed)).sum(axis=0)
    return followed, lost / np.maximum(event_free.sum(axis=0), 1e-300)


def estimate_warnings(
    estimand: Estimand,
    data: SurvivalData,
    fitted: Start,
    *,
    horizons: np.ndarray,
    events: np.ndarray,
    unsolved: float,
) -> list[str]:
    """By arm, an estimand reads up to these `horizons`, or -1, and at most so many `events`.

    A whole curve starts with few events, and is judged by the most that it reads.
    """
    warnings = []
    if unsolved:
        remedy = "Use better learners, or a smaller stop."
        warnings.append(unsolved_warning(estimand, unsolved, remedy=remedy))
    for arm, horizon in enumerate(horizons):
        if horizon < 0:
            continue
        risk = data.risk_set(arm)
        lost = np.any(data.members(arm) & ~data.rare & (data.time < horizon))
        if events[arm] < FEW_EVENTS:
            warnings += _thin_arm(data, arm) or [rough_arm(data, arm, _FEW_SO_FAR)]
        elif lost and horizon > risk.times[risk.enough][-1]:
            warnings.append(rough_arm(data, arm, "few people at risk by the time asked for"))
        warnings += _thin_start(data, arm)
        _, unsupported = still_followed(data, fitted, horizon)
        if (share := unsupported[arm]) > 2 * POOR_SHARE:
            text = (
                f"Heavy censoring: under level {data.levels[arm]!r}, {share:.0%} of those with no "
                f"event by time {horizon:g} are hardly ever followed that long, so estimates that "
                "late rest on extrapolation. Ask for an earlier time."
            )
            warnings.append(WarningText(text, OverlapWarning))
    return warnings
