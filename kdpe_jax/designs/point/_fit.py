"""The entry point for tables."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, cast

from ..._support import announce
from ...estimation import Options, fit_design, refuse_both
from ...flow import AbstractKernel, AbstractRule
from ...nuisance import check_propensity
from ...tables import Columns, read_outcomes
from ._design import PointDesign
from ._learners import Learners
from ._result import Fit
from ._supplied import check_outcome_predictions
from ._target import known_everywhere, of_target_alone, transported
from ._target_design import TargetDesign, TargetLearners
from ._target_result import TargetFit


def fit(
    table: object,
    *,
    treatment: Hashable,
    outcome: Hashable,
    covariates: Iterable[Hashable] | None = None,
    reference: Hashable = None,
    target: object = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    outcome_learner: object = None,
    treatment_learner: object = None,
    outcome_predictions: object = None,
    propensity: object = None,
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
        outcome: A numeric or two-level column. Missing values are taken as missing at random.
        covariates: The columns to adjust for. Default: every column with no other role.
        reference: The level that the others are compared with, if not the first. It does not change
            the order in which `propensity` and `outcome_predictions` give the levels.
        target: A table of another population's covariates. Every estimate is then for its people,
            and the result is a `TargetFit` in place of a `Fit`. It may include the study's rows.
        weights: A column of sampling weights.
        cluster: A column whose groups are the independent units, for folds and variances.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It sees the encoded
            covariates followed by an indicator of each level but the reference, as an array or,
            if it picks columns by name, as a table. Default: a Super Learner.
        treatment_learner: The same for the treatment, and for whether the outcome is missing.
        outcome_predictions: In place of a learner, the outcome's mean as rows by levels.
        propensity: In place of a learner, probabilities as rows by levels. With two levels, the
            second's will do, as an array or a column's name. For a randomised trial, one number,
            or one for each level in a list or a mapping.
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
        rank: The number of covariate features. Default: as many as the flow can use, up to 128.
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
    columns = Columns(table)
    roles = {"treatment": treatment, "outcome": outcome, "weights": weights, "cluster": cluster}
    roles["propensity"] = propensity if isinstance(propensity, str) else None
    population = None if target is None else Columns(target, called="target")
    only_there = {} if population is None else of_target_alone(columns, population, roles)
    roles |= dict.fromkeys(only_there)
    data = read_outcomes(columns, roles | options.roles, covariates).screened()
    refuse_both("target", target, "outcome_predictions", outcome_predictions)
    if data.observed.all() and target is None:
        refuse_both("treatment_learner", treatment_learner, "propensity", propensity)
    if outcome_predictions is not None:
        outcome_predictions = check_outcome_predictions(outcome_predictions, columns, data)
    if propensity is not None:
        propensity = check_propensity(propensity, columns, data)
    data = data.with_reference(reference)
    if population is not None:
        both = transported(data, columns, population, only_there, options)
        known = known_everywhere(data.by_level(propensity), data, both.rows)
        of_both = TargetLearners(outcome_learner, treatment_learner, known)
        carried = TargetFit(*fit_design(TargetDesign, columns, both, of_both, options))
        announce(carried.warnings)
        return cast(Fit, carried)  # A union would make every other caller check which it has.
    learners = Learners(
        outcome_learner=outcome_learner,
        treatment_learner=treatment_learner,
        outcome_predictions=data.by_level(outcome_predictions),
        propensity=data.by_level(propensity),
    )
    result = Fit(*fit_design(PointDesign, columns, data, learners, options))
    announce(result.warnings)
    return result
