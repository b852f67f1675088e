"""A study's answer as a sentence, in the user's own labels."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..estimation import Estimate, Wording
from ..inference import (
    ATE,
    AbstractContrast,
    ArmMean,
    DoseEffect,
    Estimand,
    Risk,
    RiskDifference,
    WinOdds,
)

# A sentence goes through at most this many levels, or causes.
_FEW = 3
# Standard errors within this factor may share their decimals.
_ALIKE = 100


class Finding(NamedTuple):
    estimand: Estimand
    estimate: Estimate


def number(value: float, se: float, sign: str = "") -> str:
    """As many decimals as show two digits of the standard error, and one more near rounding."""
    if not (math.isfinite(value) and 1e-7 < se < 1e10 and abs(value) < 1e15):
        return f"{value:{sign}.4g}"
    return f"{value:{sign},.{max(0, 1 - math.floor(math.log10(se / 3)))}f}"


def rounding_errors(estimates: Sequence[Estimate]) -> list[float]:
    """For each entry of a table, the standard error that sets its decimals.

    Entries with the same bounds, such as two risks, share the least of theirs. One that is far
    smaller than the rest keeps its own.
    """
    errors = np.concatenate([np.ravel(estimate.se) for estimate in estimates])
    bounds = np.array([entry.bounds for estimate in estimates for entry in estimate._entries])
    shared = errors.copy()
    for own in np.unique(bounds[np.isfinite(bounds).all(axis=1)], axis=0):
        rows = (bounds == own).all(axis=1) & np.isfinite(errors)
        rows &= errors > errors[rows].max(initial=0) / _ALIKE
        shared[rows] = errors[rows].min(initial=np.inf)
    return shared.tolist()


def percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def with_interval(estimate: Estimate, sign: str = "+") -> str:
    low = number(estimate.ci[0], estimate.se)
    high = number(estimate.ci[1], estimate.se)
    value = number(estimate.value, estimate.se, sign)
    return f"{value} ({100 * estimate.level:g}% interval {low} to {high})"


def from_and_to(finding: Finding, findings: Sequence[Finding]) -> str:
    """The two means or risks of a difference, if they are among the `findings`."""
    contrast, effect = finding
    if not isinstance(contrast, ATE | RiskDifference):
        return ""

    def of(level: Hashable) -> Estimand:
        if isinstance(contrast, ATE):
            return ArmMean(level)
        return Risk(level, at=contrast.at, cause=contrast.cause)

    wanted = [of(level) for level in reversed(effect._entries[0].levels or ())]
    ends = [number(e.value, effect.se) for one in wanted for own, e in findings if own == one]
    return f"from {ends[0]} to {ends[1]}" if len(ends) == 2 else ""


def alike(first: Estimand, findings: Sequence[Finding]) -> list[Finding]:
    """The contrasts that differ from `first` in their levels alone."""

    def kind(estimand: Any) -> Any:
        return dataclasses.replace(estimand, treated=None, control=None)

    return [
        f for f in findings if type(f.estimand) is type(first) and kind(f.estimand) == kind(first)
    ]


def premise(findings: Sequence[Finding], wording: Wording) -> str:
    """Such as "had drug = low or high rather than none", for contrasts with one reference."""
    treated, controls = zip(*(f.estimate._entries[0].levels or () for f in findings), strict=True)
    verb = f"had {wording.exposure} ="
    quote = ""
    if wording.of_policies and not isinstance(findings[0].estimand, DoseEffect):
        verb = "followed"
        quote = '"'
    *others, last, control = (f"{quote}{level}{quote}" for level in (*treated, controls[0]))
    if len(treated) > _FEW:
        other = "followed another policy" if quote else f"had another {wording.exposure}"
        return f"{other} than {control}"
    choices = " or ".join(filter(None, [", ".join(others), last]))
    return f"{verb} {choices} rather than {control}"


def changes(several: Sequence[Finding]) -> str:
    """Of contrasts with one reference: each with its interval, or if they are many their range."""
    levels = [(f.estimate._entries[0].levels or [""])[0] for f in several]
    quoted = (f'"{level}"' if isinstance(level, str) else level for level in levels)
    named = [(f.estimate, level) for f, level in zip(several, quoted, strict=True)]
    if len(named) <= _FEW:
        return "; ".join(f"{with_interval(found)} for {level}" for found, level in named)
    named.sort(key=lambda pair: pair[0].value)
    least, most = (
        f"{number(found.value, found.se, sign='+')} for {level}"
        for found, level in (named[0], named[-1])
    )
    clear = sum(not found.ci[0] <= 0 <= found.ci[1] for found, _ in named)
    verb = "excludes" if clear == 1 else "exclude"
    return (
        f"amounts estimated at {least} up to {most}. Of the {len(named)} intervals, {clear} "
        f"{verb} 0"
    )


def answer_of(findings: Sequence[Finding], wording: Wording, who: str) -> str:
    """What the first finding says, with any others of its kind, and any competing causes."""
    first, effect = findings[0]
    if isinstance(first, WinOdds):
        return _of_order(findings, wording)
    if wording.measure and wording.of_policies and isinstance(first, ArmMean | Risk):
        measure = wording.measure(first)
        value = with_interval(effect, sign="")
        return f'If {who} followed "{first.level}", {measure} would be {value}.'
    if wording.measure is None or not isinstance(first, AbstractContrast):
        whole = isinstance(effect.value, float)
        return f"{effect.name} is {with_interval(effect, sign='')}." if whole else ""

    def change(estimand: Estimand) -> str:
        assert wording.measure is not None
        several = alike(estimand, findings)
        if len(several) > 1:
            by = changes(several)
        else:
            by = with_interval(several[0].estimate)
            if ends := from_and_to(several[0], findings):
                by += f", {ends}"
        return f"{wording.measure(estimand)} would change by {by}."

    competing = _other_causes(first, findings)
    sentences = [f"If {who} {premise(alike(first, findings), wording)}, {change(first)}"]
    if len(competing) >= _FEW:
        return f"{sentences[0]} {len(competing)} other causes compete with it."
    return " ".join(sentences + [f"Competing with it, {change(other)}" for other in competing])


def _of_order(findings: Sequence[Finding], wording: Wording) -> str:
    several = [finding.estimate for finding in alike(findings[0].estimand, findings)][:_FEW]
    odds = (f"{with_interval(one, sign='')} for {one._entries[0].contrast}" for one in several)
    return (
        f"Of two people who are given different levels of {wording.exposure}, the odds that the "
        f"first has the higher outcome, with ties split, are {'; '.join(odds)}."
    )


def _other_causes(first: Estimand, findings: Sequence[Finding]) -> list[Estimand]:
    if not isinstance(first, RiskDifference):
        return []
    own = (f.estimand for f in findings if isinstance(f.estimand, RiskDifference))
    return [
        e
        for e in own
        if e.cause not in (None, first.cause) and dataclasses.replace(e, cause=first.cause) == first
    ]
