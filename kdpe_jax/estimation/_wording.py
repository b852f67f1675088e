"""A design's part of the report, and the lines that most designs share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..flow import MOST_VALUES
from ..inference import KernelWeights
from ..tables import Outcomes, Subjects, scores_of
from ._settings import Recipe


class Wording(NamedTuple):
    """Its title, lines on the study, and notes on the fit.

    Attributes:
        of_policies: Whether its levels are policies.
        of_regressions: Whether its regressions are too many to report one by one.
        question: What the study asks, in a sentence.
        method: What was estimated and assumed, for a paper's methods.
        assumptions: Those beyond what every design assumes.
        exposure: The treatment's name.
        measure: What a contrast changes, such as "the mean of y".
        of_risks: Whether those means are risks.
        imputed: Whether covariates other than those of the baseline were.
        has_causes: Whether several events compete.
        when: A time of an estimand's, in words.
        grid: Its part of the line on the solver.
    """

    title: str
    study: list[str]
    notes: Sequence[str] = ()
    of_policies: bool = False
    of_regressions: bool = False
    assumptions: Sequence[str] = ()
    question: str = ""
    method: str = ""
    exposure: str = "treatment"
    measure: Callable[[Any], str] | None = None
    of_risks: bool = False
    imputed: bool = False
    has_causes: bool = False
    when: Callable[[Any], str] = "period {:g}".format
    grid: str = ""


def rows_line(data: Subjects, what: str = "Rows", left_out: int = 0) -> str:
    rows = f"{what} used: {np.sum(data.weights > 0):,} of {data.rows + left_out:,}"
    if "weights" in data.roles:
        rows += f", weighted by {data.roles['weights']}"
    if "cluster" in data.roles:
        rows += f", in {data.unit_count:,} clusters of {data.roles['cluster']}"
    return f"{rows}."


def sampling_lines(data: Subjects) -> list[str]:
    """On a survey's design, unless it has only weights and clusters."""
    survey = data.survey
    if survey is None or (len(survey.sizes) == 1 and not survey.fractions.any()):
        return []
    freedom = survey.freedom(data.weights)
    return [f"Survey: {survey.description}; {freedom:,} degrees of freedom."]


def some_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(names[:20]) + more or "nothing"


def study_lines(data: Subjects, outcome: list[str]) -> list[str]:
    """The rows, the treatment, these lines on the `outcome`, and the covariates."""
    sizes = np.bincount(data.treatment[data.weights > 0])
    arms = [f"{level} ({size:,} rows)" for level, size in zip(data.levels, sizes, strict=True)]
    return [
        rows_line(data),
        f"{data.arm_role.title()}: {', '.join(arms[1:])} against the reference {arms[0]}.",
        *outcome,
        f"Adjusted for: {some_names(data.covariates.sources)}.",
    ]


def compared_levels(data: Subjects) -> str:
    first, *rest = data.levels
    others = " or ".join(map(str, rest)) if len(rest) < 3 else "any one other level"
    return f"everyone's {data.arm_name} were {others} rather than {first}"


def adjustment(data: Subjects, of: str = "") -> str:
    """The end of a sentence for a paper's methods."""
    lost = "" if data.observed.all() else " Missing outcomes were taken as missing at random."
    names = ", ".join(data.covariates.sources) or "nothing"
    return f"adjusting for {names}, and assuming positivity and no other confounding{of}.{lost}"


def outcome_wording(data: Outcomes) -> dict[str, Any]:
    """The `exposure`, `measure` and `of_risks` of an outcome at one time."""
    name = data.roles["outcome"]
    measure = f"risk of {name} = {(data.events or (0, 1))[1]}" if data.binary else f"mean of {name}"
    return {
        "exposure": data.roles["treatment"],
        "of_risks": data.binary,
        "measure": lambda _: f"the {measure}",
    }


def outcome_line(data: Outcomes) -> str:
    outcome = "Outcome: continuous."
    if data.grades:
        scores = ", ".join(f"{score:g}" for score in scores_of(data.grades))
        grades = " < ".join(map(str, data.grades))
        outcome = f"Outcome: ordered, {grades}. Means are of the scores {scores}."
    elif data.binary:
        reference, event = data.events or (0, 1)
        count = np.sum((data.weights > 0) & (data.outcome == 1))
        outcome = f"Outcome: the risk of {event} ({count:,} rows); {reference} is the reference."
    elif data.two_values:
        outcome = "Outcome: numeric, with two values."
    elif (count := len(pd.unique(data.outcome[data.observed]))) <= MOST_VALUES:
        outcome = f"Outcome: a quantity, with {count} values."
    if missing := int(np.sum((data.weights > 0) & ~data.observed)):
        outcome += f" It is missing in {missing:,} rows, which are kept as missing at random."
    return outcome


def kernel_notes(recipe: Recipe) -> list[str]:
    weights = recipe.kernel.weights
    tuned = recipe.tuned
    if weights is None or (not tuned and weights == KernelWeights.of(recipe.defaults)):
        return []
    listed = ", ".join(f"{part} {float(w):.3g}" for part, w in weights._asdict().items())
    robust = "" if weights.inverse_probability else " With the last at 0 it is not doubly robust."
    kernel = "Kernel, tuned" if tuned else "Kernel"
    return [f"{kernel}: its parts weigh {listed}.{robust}"]
