"""The entry point for a difference in differences."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...estimation import Options, Prepared
from ...flow import AbstractKernel, AbstractRule
from ...results import fitted
from ...tables import Columns
from ._learners import Learners
from ._read import Comparisons, read_data
from ._result import DiDFit


def fit_did(
    table: object,
    *,
    period: Hashable,
    outcome: Hashable | list[Hashable],
    unit: Hashable = None,
    first_treated: Hashable = None,
    treatment: Hashable = None,
    covariates: Iterable[Hashable] | None = None,
    comparison: Literal["never", "not yet"] = "never",
    anticipation: int = 0,
    base: Literal["varying", "universal"] = "varying",
    weights: Hashable = None,
    cluster: Hashable = None,
    strata: Hashable = None,
    fpc: Any = None,
    lonely_psu: str | None = None,
    replicate_weights: Iterable[Hashable] | None = None,
    replicate_method: str | None = None,
    replicate_scale: Any = None,
    fay_rho: float | None = None,
    imputations: int | None = None,
    labels: Any = None,
    outcome_learner: object = None,
    treatment_learner: object = None,
    effort: str = "default",
    folds: Any = 5,
    repeats: int = 1,
    bandwidth: object = None,
    kernel: AbstractKernel | None = None,
    kernel_weights: Mapping[str, float] | None = None,
    rank: int | None = None,
    stop: AbstractRule | float | None = None,
    max_steps: int = 256,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> DiDFit:
    """Fit a debiased difference in differences, in which units may adopt at different times.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        table: A long one, with a row for each unit and period, or for each person surveyed.
        period: Numbers, dates or an ordered categorical. Event time is a difference of those
            numbers, and otherwise a count of periods.
        outcome: A row that lacks it is a gap.
        unit: Whose each row is, in a panel. Without it, the rows are repeated cross-sections.
        first_treated: The period in which the row's unit or group adopted. For never, it is 0,
            blank, infinite or after the last period.
        treatment: In place of that, 1 from adoption on and 0 before it. Cross-sections then need
            the `cluster` that adopts together.
        covariates: Those given which trends are parallel. Default: none. In a panel, each unit's
            first value is used.
        comparison: The controls: those "never" treated, or all who are "not yet".
        anticipation: For how long before adoption the treatment may have an effect, in event time.
        base: What a period before adoption is set against. "varying" is the period before it, and
            "universal" the base that later periods use.
        weights: In a panel, each unit's first is used.
        cluster: Groups of units or rows. A panel's errors are by unit in any case.
        outcome_learner: A scikit-learn regressor, or a list of them to stack. In a panel it learns
            the controls' change in each period. In cross-sections it learns the outcome in each
            untreated cohort and period. Default: a Super Learner, which learns those together.
        treatment_learner: The same for the cohort, as a classifier.
        rank: Default: 32 for up to 16 encoded columns, and otherwise as in `kdpe.fit`.

    Examples:
        >>> roles = {"unit": "unit", "period": "period", "first_treated": "first", "outcome": "y"}
        >>> kdpe.fit_did(panel, **roles).aggregate("cohort").index.tolist()
        [2, 3, 4]
    """
    options = Options.among(locals())
    comparisons = Comparisons(comparison=comparison, base=base, anticipation=anticipation)

    def read(columns: Columns, outcome: Any) -> Prepared:
        roles = {"unit": unit, "period": period, "outcome": outcome}
        roles |= {"first_treated": first_treated, "treatment": treatment}
        roles |= {"weights": weights, "cluster": cluster}
        subjects, data = read_data(columns, roles | options.roles, covariates, comparisons)
        given: dict[str, Any] = {
            "outcome_learner": outcome_learner,
            "treatment_learner": treatment_learner,
        }
        for argument, learner in given.items():
            if learner is not None and not data.covariates.sources:
                raise ValueError(f"{argument} has nothing to learn from. Give covariates too.")
        if (
            unit is not None
            and isinstance(folds, np.ndarray | pd.Series | list)
            and np.isscalar(next(iter(folds), None))
        ):
            raise ValueError(
                "In a panel, put the fold labels in a column, and give folds its name."
            )
        if not data.covariates.sources and (bandwidth is not None or kernel or repeats > 1):
            data = data.annotated(
                ["With no covariates, the kernel and repeats change no estimate."]
            )
        return Prepared(subjects, data, Learners(**given))

    return fitted(DiDFit, read, Columns(table), options, outcome=outcome)
