"""From any design's problem to estimates: the cross-fit estimator, pooling, comparison, tuning."""

from ._arms import (
    FEW_EVENTS,
    balance_table,
    clipping,
    few_clusters,
    inverse_weights,
    overlap_table,
    rough_arm,
    small_arm,
    standardised_differences,
    thin_arm,
    thin_outcomes,
)
from ._asked import Estimands, Null, as_list, entries_of, nulls_for, require_level
from ._bandwidth import TUNE_EXACT, TableKernel, asks_for_tuning, check_bandwidth
from ._batched_tuning import TunedKernel, tuned_in_batch
from ._bootstrap import resample
from ._compare import Answer, answers, check_clip, compare
from ._cross_fit import CrossFitEstimator, evaluations, within_subgroup
from ._design import (
    AbstractDesign,
    DesignT,
    Evaluation,
    Fitted,
    Reading,
    differentiating,
    unsolved_warning,
)
from ._estimate import Entry, Estimate, wald_interval, wald_p_value
from ._means_design import AbstractMeansDesign, AbstractOutcomeDesign, Plan, undefined_of_means
from ._options import Options, refuse_both
from ._overlap import (
    OVERLAP_REMEDY,
    OVERLAP_RULE,
    POOR_SHARE,
    WITH_OVERLAP,
    EmptyCells,
    overlap_warnings,
    overlapping_rows,
    require_overlap,
)
from ._patterns import WeightError, weight_error
from ._pipeline import Prepared, fit_predictions, fit_together
from ._pooling import (
    Errors,
    Part,
    failures,
    joined,
    one_number,
    part_of,
    pooled,
    pooled_estimate,
    unstable,
    with_own_terms,
)
from ._ratio import STRONG_F, Ratio, set_in_words
from ._recipe import recipe_for
from ._rubin import between_tables, by_imputation, imputation_slices, pool
from ._runtime import computing
from ._settings import EarlierFormulas, Recipe, Settings
from ._summary import Summary
from ._trace import trace_table
from ._variance import Variance, covariance_of, sum_squares
from ._wording import (
    Wording,
    adjustment,
    compared_levels,
    kernel_notes,
    outcome_line,
    outcome_wording,
    rows_line,
    sampling_lines,
    some_names,
    study_lines,
)
