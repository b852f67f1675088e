"""The entry point for tables."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ...estimation import Options, Prepared, refuse_both
from ...flow import AbstractKernel, AbstractRule
from ...nuisance import check_propensity
from ...results import fitted
from ...tables import Columns, read_outcomes
from ._learners import Learners
from ._result import Fit
from ._supplied import check_outcome_predictions
from ._target import known_everywhere, of_target_alone, transported
from ._target_design import TargetLearners
from ._target_result import TargetFit


def fit(
    table: object,
    *,
    treatment: Hashable,
    outcome: Hashable | list[Hashable],
    covariates: Iterable[Hashable] | None = None,
    reference: Hashable = None,
    target: object = None,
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
    outcome_predictions: object = None,
    propensity: object = None,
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
) -> Fit:
    """Fit one debiased distribution, from which any smooth effect can be read.

    Args:
        table: A pandas, polars or Arrow table, or a mapping of names to arrays.
        treatment: The column of treatment levels. They are in sorted order, or a categorical's own.
        outcome: A column of numbers, of two labels, or an ordered categorical. Missing values are
            taken as missing at random. With a list of columns, the result is a `JointFit`.
        covariates: The columns to adjust for. Default: every column with no other role.
        reference: The level that the others are compared with, if not the first. It does not change
            the order in which `propensity` and `outcome_predictions` give the levels.
        target: A table of another population's covariates. Every estimate is then for its people,
            and the result is a `TargetFit` in place of a `Fit`. It may include the study's rows.
        weights: A column of sampling weights.
        cluster: A column whose groups are the independent units, for folds and variances. In a
            survey they are the primary sampling units.
        strata: A survey's column of strata. Clusters are nested in them, whatever their labels.
        fpc: A column, or one number: how many units each stratum's population has, or the share of
            them that was sampled.
        lonely_psu: The rule for a stratum with one unit. "adjust", the default, compares it with
            the mean of all units; "average" gives it the other strata's average variance; and
            "certainty" gives it none.
        replicate_weights: In place of strata, the columns of a survey's replicate weights.
        replicate_method: Theirs: "brr", "fay", "jackknife", "bootstrap" or "sdr".
        replicate_scale: The multiplier of their squared deviations, or one each, in place of the
            method's own.
        fay_rho: Fay's coefficient, if the weights do not show it.
        imputations: Impute missing covariates this many times, such as 20, and pool the fits.
            Default: each gap gets the median and an indicator.
        labels: What readers call the columns: for each, text, or a mapping with any of "label",
            "unit" and "levels". Or a Stata, SPSS, SAS or JSON file to take them from.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It sees the encoded
            covariates followed by an indicator of each level but the reference, as an array or,
            if it picks columns by name, as a table. Default: a Super Learner.
        treatment_learner: The same for the treatment, and for whether the outcome is missing.
        outcome_predictions: In place of a learner, the outcome's mean as rows by levels.
        propensity: In place of a learner, probabilities as rows by levels. With two levels, the
            second's will do, as an array or a column's name. For a randomised trial, one number,
            or one for each level in a list or a mapping.
        effort: "quick" stacks only two of the default learners, and lowers the default `rank` to
            16. It is for a first look or a very large table. Its intervals can be too short.
        folds: The number of cross-fitting folds, a scikit-learn splitter, or each row's fold as
            a column's name or an array. With 1, learners predict their own rows.
        repeats: How many random splits into folds to average over.
        bandwidth: Of the default Gaussian kernel, in standard deviations: a number (default 1.4),
            one for each covariate (a list, or a mapping by name), or "tune", which also sets the
            `kernel_weights`. "tune-exact" does so through the real flow, not the linearised one.
        kernel: In place of the Gaussian, a `kdpe.flow` kernel on the standardised columns.
        kernel_weights: The weights of the outcome kernel's parts, by name: "constant" (default
            1), "covariates" (0.16), "log_odds" (0.25) and "inverse_probability" (0.015). With the
            last at 0, the estimate is not doubly robust.
        rank: The number of covariate features. Default: as many as the flow can use, up to 128,
            or 32 if the outcome's learner, the kernel and `stop` are all the default ones.
        stop: The score at which each flow stops (default 0.01 / n^2), or a `kdpe.flow` rule.
        max_steps: The most solver steps for each flow.
        seed: Fixes the folds and every learner that has no seed of its own.
        n_jobs: How many cores the learners use: -1 for all, -2 for all but one. Every count gives
            the same numbers. If it is not given the default learners use them all, and your own
            run one after another, with any threads that they have.
        progress: In a terminal or a notebook, show a bar once the work is slow.

    Examples:
        >>> fit = kdpe.fit(table, treatment="a", outcome="y", rank=16, **glm)
        >>> fit.converged
        True
    """
    options = Options.among(locals())
    refuse_both("outcome_learner", outcome_learner, "outcome_predictions", outcome_predictions)
    refuse_both("target", target, "outcome_predictions", outcome_predictions)
    if outcome_predictions is not None and isinstance(outcome, list):
        raise ValueError("outcome_predictions are of one outcome. Name one, or give a learner.")
    population = None if target is None else Columns(target, called="target")

    def read(columns: Columns, outcome: Hashable) -> Prepared:
        roles = {"treatment": treatment, "outcome": outcome, "weights": weights, "cluster": cluster}
        roles["propensity"] = propensity if isinstance(propensity, str) else None
        roles |= options.roles
        only_there = {} if population is None else of_target_alone(columns, population, roles)
        of_study = {role: name for role, name in roles.items() if role not in only_there}
        data = read_outcomes(columns, of_study, covariates).screened()
        if data.observed.all() and target is None and not isinstance(given_outcome, list):
            refuse_both("treatment_learner", treatment_learner, "propensity", propensity)
        predictions = outcome_predictions
        if predictions is not None:
            predictions = check_outcome_predictions(predictions, columns, data)
        known = None if propensity is None else check_propensity(propensity, columns, data)
        data = data.with_reference(reference)
        if population is not None:
            both = transported(data, columns, population, only_there, options)
            known = known_everywhere(data.by_level(known), data, both.rows)
            return Prepared(
                columns, both, TargetLearners(outcome_learner, treatment_learner, known)
            )
        learners = Learners(
            outcome_learner=outcome_learner,
            treatment_learner=treatment_learner,
            outcome_predictions=data.by_level(predictions),
            propensity=data.by_level(known),
        )
        return Prepared(columns, data, learners)

    given_outcome = outcome
    result: Any = Fit if target is None else TargetFit
    return fitted(
        result, read, Columns(table), options, outcome=outcome, keeps_grades=target is None
    )
