"""Estimands and methods in a reader's words, in place of their names in code."""

import re
from collections.abc import Sequence
from typing import Any

from .._support import reworded
from ..estimation import Entry, Wording
from ..inference import AbstractContrast, Estimand, Slope, is_built_in, label

METHODS = {
    "ulfs-kdpe": "Kernel debiased plug-in (ULFS-KDPE)",
    "aipw": "Double machine learning (AIPW)",
    "tmle": "Targeted maximum likelihood (TMLE)",
    "sdr": "Sequentially doubly robust (SDR)",
    "ipw": "Inverse-probability weighting (IPW)",
    "plug-in": "Plug-in (g-formula)",
    "unadjusted": "Unadjusted",
    "linear": "Least squares",
    "twfe": "Two-way fixed effects (TWFE)",
    "callaway-santanna": "Callaway and Sant'Anna",
}
# Any other class's name is split into its words.
_NOUNS = {
    "ATE": "Average effect (ATE)",
    "ATT": "Effect in the treated (ATT)",
    "ATC": "Effect in the controls (ATC)",
    "ATO": "Effect where the arms overlap (ATO)",
    "LATE": "Effect in the compliers (LATE)",
    "ArmMean": "Mean",
    "ComplierMean": "Compliers' mean",
    "InstrumentMean": "Mean",
    "IntentionToTreat": "Intention-to-treat effect",
    "FirstStage": "Effect on uptake (first stage)",
    "DirectEffect": "Natural direct effect",
    "IndirectEffect": "Natural indirect effect",
    "DoseEffect": "Effect along the curve",
    "AdoptionEffect": "Effect of adoption",
    "RMST": "Restricted mean survival time",
    "RMSTDifference": "Difference in restricted mean survival time",
    "RMSTRatio": "Ratio of restricted mean survival times",
    "TimeLostDifference": "Difference in time lost",
    "MedianDifference": "Difference in median survival",
    "MannWhitney": "Mann-Whitney probability",
    "OutcomeProbability": "Probability",
}
_OF_RISKS = {"ATE": "Risk difference (ATE)", "ArmMean": "Risk", "ComplierMean": "Compliers' risk"}
# An estimand's other fields, in the order that they are said.
_PHRASES = {
    "q": " at quantile {}",
    "term": " of {}",
    "cause": " for cause {}",
    "level": " under {}",
    "cohort": " in cohort {}",
    "period": " in period {}",
    "event": " at time {} since adoption",
    "over": ", averaged over each {}",
    "balance": ", among those followed for {}",
    "under": ", under {}",
    "degree": ", of degree {}",
}
_SCALES = {"ratio": ", as a ratio", "odds_ratio": ", as an odds ratio"}


def in_words(estimand: Estimand, wording: Wording, entry: Entry | None = None) -> str:
    if not is_built_in(estimand):
        return label(estimand).replace("_", " ")
    kind = type(estimand).__name__
    split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind).capitalize()
    words = (_NOUNS | (_OF_RISKS if wording.of_risks else {})).get(kind, split)
    given: dict[str, Any] = {k: v for k, v in vars(estimand).items() if v is not None}
    if "level" in given and kind != "InstrumentMean":
        level = given["level"]
        given["level"] = f'"{level}"' if wording.of_policies else f"{wording.exposure} = {level}"
    if (value := given.get("value")) is not None:
        shown = ", ".join(map(str, value)) if isinstance(value, tuple) else value
        words += f' of "{shown}"' if "level" in given else f", with the mediator at {shown}"
    if "at" in given:
        words += f" by {wording.when(given['at'])}"
    words += "".join(phrase.format(given[key]) for key, phrase in _PHRASES.items() if key in given)
    if wording.has_causes and "cause" in vars(estimand) and "cause" not in given:
        words += ", of any cause"
    if isinstance(estimand, Slope) and entry and " against " in entry.formula:
        words = f"{str(given.get('term', 'Effect')).partition('=')[0]}: {entry.formula}"
    words += _SCALES.get(given.get("scale", ""), "")
    if entry and isinstance(estimand, AbstractContrast) and given.keys() & {"treated", "control"}:
        words += f", {entry.pair}"
    return words


def renamed(
    old: str, new: str, entries: Sequence[Entry], warnings: Sequence[str]
) -> tuple[list[Entry], list[str]]:
    """A name that is one plain word or an acronym is no code, and stays in the warnings."""
    is_code = re.search(r"[(_]|[a-z][A-Z]", old)
    said = [reworded(text, text.replace(old, new) if is_code else text) for text in warnings]
    return [entry._replace(name=new + entry.name.removeprefix(old)) for entry in entries], said
