"""The classical estimators, pooled over repeats into a table beside the flow's."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import IntervalWarning, OverlapWarning
from ..inference import Estimand, on_log_scale
from ..problems import AbstractModel, Reader, Terms
from ..tables import Subjects
from ._cross_fit import CrossFitEstimator, least_mean, readings
from ._design import AbstractDesign
from ._estimate import Estimate
from ._rubin import pool
from ._variance import counterfactual_terms, covariance_of

# Their values divide by no probability.
_UNWEIGHTED = "plug-in", "unadjusted"


class Answer(NamedTuple):
    """One method's, on one repeat. The `terms` have one row."""

    value: float
    terms: Terms
    converged: bool


def check_clip(clip: object, data: Subjects) -> float:
    levels = max(len(data.levels), 2)
    if not isinstance(clip, numbers.Real) or not 0 <= float(clip) < 1 / levels:
        raise ValueError(
            f"clip must be at least 0 and below 1 / {levels}, such as 0.01; got {clip!r}."
        )
    return float(clip)


def answers(
    method: str,
    estimand: Estimand,
    designs: Sequence[AbstractDesign],
    models: Sequence[AbstractModel],
    *,
    clip: float,
) -> list[Answer]:
    """One for each repeat's design and model. A ratio that is not positive is NaN."""

    def comparison(design: AbstractDesign, model: AbstractModel) -> Any:
        def at(summary: Any) -> tuple[Any, Any]:
            reading = design.read(estimand, summary)
            return reading.value, reading.gradient

        comparator = design.comparators(model, clip)[method]
        return comparator(model, Reader(at, on_log_scale(estimand)))

    comparisons = list(map(comparison, designs, models))
    read = readings(designs, estimand, [one.summary for one in comparisons])
    found = []
    for one, reading, model in zip(comparisons, read, models, strict=True):
        value, terms = one.answer(reading.value, reading.gradient, model.weights)
        terms = Terms.stacked([terms]).unpadded(designs[0].data.rows)
        found.append(Answer(float(value), terms, bool(one.converged)))
    if on_log_scale(estimand) and least_mean(designs, found) <= 0:
        return [one._replace(value=np.nan) for one in found]
    return found


def compare(
    repeats: Sequence[CrossFitEstimator], estimand: Estimand, flow: Estimate, clip: float
) -> pd.DataFrame:
    """A row a method, beginning with the `flow`'s estimate."""
    first = repeats[0]
    evaluation = first.evaluate(estimand)
    designs = [repeat.design for repeat in repeats]
    models = [one.model(clip=clip, is_detailed=evaluation.is_detailed) for one in designs]
    # Few rows and poor overlap trouble every method. A flow's own faults do not.
    of_the_data = [
        text
        for text in flow.warnings
        if getattr(text, "category", None) in (IntervalWarning, OverlapWarning)
    ]
    of_the_weights = first.design.clipping(first, evaluation, clip)

    estimates = {"ulfs-kdpe": flow}
    for method in first.design.comparators(models[0], clip):
        found = answers(method, estimand, designs, models, clip=clip)
        within = [
            _covariance(one.terms, repeat, estimand)
            for one, repeat in zip(found, repeats, strict=True)
        ]
        pooled = pool(repeats, np.array([[one.value] for one in found]), within, flow._log_scale)
        converged = all(one.converged for one in found)
        warnings = [*of_the_data, *([] if method in _UNWEIGHTED else of_the_weights)]
        if not (np.isfinite(pooled.value).all() and np.isfinite(pooled.covariance).all()):
            converged = False
            warnings.append(f"{flow.name} is not defined by this method.")
        elif not converged:
            warnings.append("TMLE did not converge. Raise clip.")
        estimates[method] = dataclasses.replace(
            pooled.into(flow),
            value=float(pooled.value[0]),
            converged=converged,
            warnings=tuple(warnings),
        )

    with np.errstate(invalid="ignore", divide="ignore"):
        rows = [estimate._rows()[0] for estimate in estimates.values()]
    table = pd.DataFrame(rows, pd.Index(list(estimates), name="method"))
    if names := first.design.estimator_names():
        table["estimator"] = [({"ulfs-kdpe": "ULFS-KDPE"} | names)[method] for method in estimates]
    return table.drop(columns="score_solved")


def _covariance(terms: Terms, repeat: CrossFitEstimator, estimand: Estimand) -> np.ndarray:
    """The textbook's, but for a finite population: that does not make an effect certain."""
    restored = counterfactual_terms(repeat.assigned(estimand, terms), repeat.data)
    independent = np.hstack([terms.small_counts, restored])
    return covariance_of(terms.influence, independent, repeat.data, is_textbook=True)
