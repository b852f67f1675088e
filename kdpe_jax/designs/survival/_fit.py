"""The entry point for times to an event."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ...estimation import Options, Prepared, refuse_both
from ...flow import AbstractKernel, AbstractRule
from ...nuisance import check_propensity
from ...results import fitted
from ...tables import Columns
from ._clock import Timing
from ._learners import Learners
from ._read import read_data
from ._result import SurvivalFit
from ._supplied import censoring_rates, outcome_rates


def fit_survival(
    table: object,
    *,
    treatment: Hashable,
    time: Hashable,
    event: Hashable | list[Hashable],
    covariates: Iterable[Hashable] | None = None,
    censored: object = None,
    entry: Hashable = None,
    start: Hashable = None,
    person: Hashable = None,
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
    censoring_learner: object = None,
    treatment_learner: object = None,
    outcome_predictions: object = None,
    censoring_predictions: object = None,
    propensity: object = None,
    intervals: int | None = None,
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
) -> SurvivalFit:
    """Fit each arm's debiased curves of risk, for every cause and time at once.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        table: A row a person.
        time: The column of times from the start of treatment to the event or to censoring. Or
            of the dates of those, or of the last contact.
        event: The column that says which: 0, False or "censored" for censoring, and any other
            number or label for a cause. Or the event's date, blank if there was none; for competing
            causes, a list of such columns.
        covariates: The columns to adjust for, as measured at the start. They must also explain
            any link between censoring and the events. Default: every column with no other role.
        censored: The value or values of `event` that mean censored, if not those.
        entry: A column of the times at which people came under observation. If they are dates
            and there is no `start`, time counts from them.
        start: The column of dates, or of other times, at which the treatment started.
        person: For start-stop rows, from `entry` to `time`, the column that says whose each is.
        at: The time, or times, that the report and `summary` use. Default: a round one at which
            every arm still has a tenth of its people at risk. Estimates can be read at any time.
            With dates it is in days, or a length of time such as "5 years" or a `Timedelta`.
        outcome_learner: A scikit-learn classifier for each cause's hazard, or a list of them to
            stack. It sees a row for each of up to five periods in which a person was at risk: the
            covariates, whether each later period has begun, then the arm. So `LogisticRegression()`
            is pooled logistic regression. Default: a Super Learner.
        censoring_learner: The same for the hazard of censoring, and for who enters when.
        outcome_predictions: In place of a learner, held-out cumulative hazards, such as those of a
            scikit-survival model: a mapping from each level to a table of people by times, whose
            columns are named by those times. Under several causes, a mapping from each cause to
            such a mapping. Only how people differ matters, since the baseline is fitted again.
        censoring_predictions: The same for censoring.
        intervals: In how many spans of time the covariates may act differently. Default: 20, or
            40 above 30,000 people where memory allows.
        rank: The number of covariate features. Default: 16, 32 above 8 columns, or 64 above 24.

    Examples:
        >>> roles = {"treatment": "a", "time": "time", "event": "event"}
        >>> kdpe.fit_survival(people, **roles, **hazard_glm).converged
        True
    """
    options = Options.among(locals())
    refuse_both("outcome_learner", outcome_learner, "outcome_predictions", outcome_predictions)
    refuse_both(
        "censoring_learner", censoring_learner, "censoring_predictions", censoring_predictions
    )
    refuse_both("treatment_learner", treatment_learner, "propensity", propensity)
    events = event if isinstance(event, list) else [event]
    timing = Timing(time, events, entry=entry, start=start, person=person, censored=censored)
    roles = {"treatment": treatment, "weights": weights, "cluster": cluster} | options.roles
    roles["propensity"] = propensity if isinstance(propensity, str) else None
    whole = Columns(table)
    columns, data = read_data(whole, roles, timing, covariates, intervals, at)
    if propensity is not None:
        propensity = check_propensity(propensity, columns, data)
    data = data.with_reference(reference)
    if outcome_predictions is not None:
        outcome_predictions = outcome_rates(outcome_predictions, columns, data)
    if censoring_predictions is not None:
        censoring_predictions = censoring_rates(censoring_predictions, columns, data)
    learners = Learners(
        outcome_learner=outcome_learner,
        censoring_learner=censoring_learner,
        treatment_learner=treatment_learner,
        outcome_predictions=outcome_predictions,
        censoring_predictions=censoring_predictions,
        propensity=data.by_level(propensity),
    )
    return fitted(SurvivalFit, lambda *_: Prepared(columns, data, learners), whole, options)
