"""The entry points for treatments over time, and for doses."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from ...estimation import Options, Prepared, refuse_both
from ...flow import AbstractKernel, AbstractRule
from ...results import fitted
from ...tables import Columns, reference_first
from ._data import History
from ._layout import Roles, is_list
from ._learners import Learners
from ._read import Request, read_doses, read_history
from ._result import DoseFit, LongitudinalFit
from ._schedule import Calendar

_Names = Hashable | Sequence[Hashable]


def fit_longitudinal(
    table: object,
    *,
    treatment: _Names = None,
    policies: Mapping[Any, Any],
    outcome: _Names = None,
    event: _Names = None,
    covariates: Iterable[Hashable] | None = None,
    time_varying: Sequence[Any] | None = None,
    censored: _Names = None,
    observed: _Names = None,
    competing: _Names = None,
    person: Hashable = None,
    period: Hashable = None,
    period_length: Any = None,
    max_periods: int | None = None,
    memory: int | None = None,
    at: Any = None,
    reference: Hashable = None,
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
    censoring_learner: object = None,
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
    treatments: _Names = None,
    baseline: Iterable[Hashable] | None = None,
) -> LongitudinalFit:
    """Fit the debiased mean outcome under each policy, for a treatment that changes over time.

    Within a period come its covariates, then its treatment, any censoring, and any event. The
    arguments that are not listed here are as in `kdpe.fit`.

    Args:
        table: Wide, with a row a person: then each role has a list with an entry a period. Or long,
            with `person` and `period`: then each role has one column.
        treatment: Binary, categorical or continuous. A number with over 10 values is a dose. In a
            wide table, a period with no treatment has None, and one column alone is at the start.
        policies: Maps each name to a level, to None for what people received, to a function, or to
            a list with one of those a period. A function takes a pandas table of the history and
            the name of the period's treatment, and returns what to give.
        outcome: The column of an outcome at the end. A list is taken as `event`.
        event: In place of that, the columns in which 1 marks an event that ends follow-up.
        covariates: Those from before the first treatment. Default: none.
        time_varying: For each period, a list of the covariates measured before its treatment.
        censored: The columns in which 1 means lost to follow-up. A period with none has None.
        observed: In place of those, the columns in which 1 means still followed.
        competing: The columns in which 1 marks an event that prevents `event`.
        person: The column that says whose each row is.
        period: For a long table, the column of periods: numbers, dates or an ordered categorical.
        period_length: If that holds the times of visits, how long a period lasts: a number or, for
            dates, a length of time such as "6 months". Periods then count 1, 2, ... from each
            person's first row.
        max_periods: How many of a long table's periods to use. Default: all.
        memory: How many past periods the learners see, beside the baseline and the present one.
            Default: all.
        at: The periods by which to estimate the risk of an event, beside the last. Default: all
            of up to 12, or else four.
        reference: The policy that the others are compared with. Default: one that changes nothing,
            else the one that always gives the lowest level, else the first.
        outcome_learner: A scikit-learn estimator, or a list of them to stack, for every period's
            regression. It sees the encoded history, then an indicator of each level but the first.
            A classifier must take `sample_weight`. Default: a Super Learner.
        treatment_learner: A classifier for a treatment's levels, or for a dose's density ratio.
        censoring_learner: A classifier for who stays in the study.
        rank: The number of features of each period's history. Default: 32.
        treatments: The earlier name of `treatment`.
        baseline: The earlier name of `covariates`.

    Examples:
        >>> roles = {"treatment": ["A0", "A1"], "outcome": "Y", "time_varying": [["W"], ["L1"]]}
        >>> kdpe.fit_longitudinal(visits, **roles, policies={"always": 1}, **glm).converged
        True
    """
    options = Options.among(locals())
    refuse_both("treatment", treatment, "treatments", treatments)
    refuse_both("covariates", covariates, "baseline", baseline)
    if treatment is None and treatments is None:
        raise TypeError("fit_longitudinal needs treatment: a column, or a list with one a period.")

    def read(columns: Columns, single: Any) -> Prepared:
        roles = Roles(
            treatments=treatments if treatment is None else treatment,
            outcome=outcome if single is None else single,
            event=event,
            baseline=baseline if covariates is None else covariates,
            time_varying=time_varying,
            censored=censored,
            observed=observed,
            competing=competing,
        )
        named = {"weights": weights, "cluster": cluster} | options.roles
        calendar = Calendar(person, period, period_length=period_length, max_periods=max_periods)
        request = Request(policies, named, calendar, memory=memory, at=at)
        columns, data = read_history(columns, roles, request)
        learners = Learners(
            outcome_learner=outcome_learner,
            treatment_learner=treatment_learner,
            censoring_learner=censoring_learner,
        )
        data = learners.noted(_with_reference(data, reference))
        return Prepared(columns, data, learners)

    # Here a list in outcome is of one event's columns, a period each.
    single = None if is_list(outcome) else outcome
    return fitted(LongitudinalFit, read, Columns(table), options, outcome=single)


def fit_dose(
    table: object,
    *,
    treatment: Hashable,
    outcome: Hashable | list[Hashable],
    covariates: Iterable[Hashable] | None = None,
    policies: Mapping[Any, Any] | None = None,
    curve: bool = True,
    reference: Hashable = None,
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
) -> DoseFit:
    """Fit the debiased mean outcome under policies for a continuous treatment, and its curve.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        treatment: The column of doses.
        policies: Maps each name to a function that takes a pandas table of the covariates and the
            dose, and the dose's name, and returns the dose to give. The policy "observed", which
            changes nothing, is always there.
        reference: The policy that the others are compared with. Default: "observed".
        curve: Whether to fit the smoothed dose-response curve too.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It sees the
            covariates, the dose, then an indicator of each of its atoms and bounds.
        treatment_learner: A classifier, which learns each density ratio by telling the doses that a
            policy gives from those received. It also learns whether the outcome is missing. It sees
            the covariates, the dose and its indicators, the dose's residual from a regression on
            the covariates, and the squares of that residual, the dose and the regression. So for a
            normal dose `LogisticRegression()` suits the curve, and a policy that adds or multiplies
            by a constant. A shift that differs between people needs interactions.

    Examples:
        >>> up = {"up": lambda table, column: table[column] + 0.1}
        >>> shifted = kdpe.fit_dose(doses, treatment="a", outcome="y", policies=up, **linear)
        >>> shifted.summary().index.tolist()
        ['ATE', 'ArmMean(observed)', 'ArmMean(up)']
    """
    options = Options.among(locals())

    def read(columns: Columns, outcome: Any) -> Prepared:
        for role, name in (("treatment", treatment), ("outcome", outcome)):
            columns.require(name, role)
        named = {"weights": weights, "cluster": cluster} | options.roles
        roles = Roles([treatment], outcome, baseline=covariates)
        columns, data = read_doses(columns, roles, policies, named, curve=curve, seed=seed)
        learners = Learners(
            outcome_learner=outcome_learner,
            treatment_learner=treatment_learner,
            censoring_learner=treatment_learner,
        )
        data = _with_reference(data, reference)
        return Prepared(columns, data, learners)

    return fitted(DoseFit, read, Columns(table), options, outcome=outcome)


def _with_reference(data: History, reference: Hashable) -> History:
    if reference is None:
        return data
    order = reference_first(data.policies, reference, "policy's name")
    policies = tuple(data.policies[k] for k in order)
    return dataclasses.replace(data, policies=policies, rules=data.rules[:, order])
