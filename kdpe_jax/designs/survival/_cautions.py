"""Reasons to doubt a survival study, or one of its estimates, each with its remedy."""

import numpy as np

from ..._support import BiasWarning, Caution, IntervalWarning, OverlapWarning
from ...estimation import (
    FEW_EVENTS,
    POOR_SHARE,
    few_clusters,
    hardly_seen,
    rough_arm,
    small_arm,
    unsolved_text,
)
from ...inference import Estimand, label
from ._data import FEW_AT_RISK, SurvivalData
from ._read import later_start
from ._start import Start
from ._support import Support


def _count(events: float) -> str:
    return {0: "no events", 1: "only 1 event"}.get(int(events), f"only {events:.0f} events")


def thin_data(data: SurvivalData) -> list[str]:
    cautions = []
    for arm, events in enumerate(data.arm_events()):
        few = [rough_arm(data, arm, _count(events))] if events < FEW_EVENTS else []
        cautions += (small_arm(data, arm) or few) + _thin_start(data, arm)
    return cautions + few_clusters(data)


def _thin_start(data: SurvivalData, arm: int) -> list[str]:
    """While few have entered, one event moves the whole curve, and many may go unseen."""
    if data.entry is None:
        return []
    rows, events = data.members(arm), np.sort(data.time[data.rare & (data.weights > 0)])
    count = data.at_risk(rows, events)
    early = np.flatnonzero(count[: count.argmax()] < min(FEW_AT_RISK, count.max() / 5))
    if not len(early):
        return []
    text = (
        f"Level {data.levels[arm]!r} of {data.roles['treatment']!r} has only {count[early[-1]]} "
        f"people at risk at time {events[early[-1]]:g}, when events are already happening, so all "
        f"its later risks are rough and may be too low. {later_start(data)}"
    )
    return [Caution(text, IntervalWarning)]


def poor_overlap(data: SurvivalData, propensity: np.ndarray) -> list[str]:
    weights = data.weights / data.weights.sum()
    shares = weights @ hardly_seen(weights, propensity)
    if not shares.mean() > POOR_SHARE:
        return []
    arm = int(np.argmax(shares))
    text = (
        f"Poor overlap: {shares[arm]:.0%} of people are hardly ever seen with level "
        f"{data.levels[arm]!r} of {data.roles['treatment']!r}, so its curves rest on "
        "extrapolation. Consider a subgroup."
    )
    return [Caution(text, OverlapWarning)]


def still_followed(data: SurvivalData, fitted: Start, time: float) -> tuple[np.ndarray, np.ndarray]:
    """People by arms, at the start of the interval that holds `time`: the chance of not having
    been censored, and each arm's share of those with no event yet who hardly ever get that far.
    """
    passed = np.searchsorted(data.cuts, time)
    weights, followed = np.asarray(fitted.weights), np.prod(1 - fitted.censoring[..., :passed], -1)
    alive = weights[:, None] * np.prod(1 - fitted.hazards[..., :passed], axis=(0, -1))
    lost = (alive * hardly_seen(weights, followed)).sum(axis=0)
    return np.asarray(followed), lost / np.maximum(alive.sum(axis=0), 1e-300)


def estimate_cautions(
    estimand: Estimand, support: Support, data: SurvivalData, fitted: Start, unsolved: float
) -> list[str]:
    cautions, name = [], label(estimand)
    if unsolved:
        text = f"{unsolved_text(estimand, unsolved)} Use better learners, or a smaller stop."
        cautions.append(Caution(text, BiasWarning))
    for arm, horizon in enumerate(np.max(support.horizon, axis=0)):
        if horizon < 0:
            continue
        # A whole curve starts with few events, and is judged by the most that it reads.
        rows, events = data.members(arm), float(np.max(support.events[:, arm]))
        left = int(data.at_risk(rows, horizon))
        lost = np.any(rows & ~data.rare & (data.time < horizon))
        if events < FEW_EVENTS:
            cautions.append(rough_arm(data, arm, f"{_count(events)} that {name} counts"))
        elif lost and left < min(FEW_AT_RISK, np.sum(rows) / 5) and horizon > data.horizon():
            cautions.append(rough_arm(data, arm, f"only {left} at risk at time {horizon:g}"))
        if (share := still_followed(data, fitted, horizon)[1][arm]) > 2 * POOR_SHARE:
            text = (
                f"Heavy censoring: under level {data.levels[arm]!r}, {share:.0%} of those with no "
                f"event by time {horizon:g} are hardly ever followed that long, so estimates that "
                "late rest on extrapolation. Ask for an earlier time."
            )
            cautions.append(Caution(text, OverlapWarning))
    return cautions + poor_overlap(data, np.asarray(fitted.propensity))
