"""The engine: from any design's links to estimates with their errors."""

from ._arms import (
    FEW_EVENTS,
    POOR_SHARE,
    balance_table,
    few_clusters,
    hardly_seen,
    inverse_weights,
    kish,
    overlap_table,
    overlap_warnings,
    rough_arm,
    small_arm,
    thin_arm,
    thin_outcomes,
)
from ._bandwidth import TableKernel, check_bandwidth
from ._bootstrap import resample
from ._compare import Answer, check_clip, clipping, comparison, fluctuated
from ._e_value import EValue, risk_ratio_of
from ._estimate import Estimate, wald_interval, wald_p_value
from ._links import chance_link, each_subject, policy_density
from ._numbers import AbstractNumbersRepeat, Numbers, slopes_at
from ._options import Options, refuse_both
from ._padding import pad, padded_size, padded_weights
from ._pipeline import Design, RepeatT, Tuned, recipe_for, run_design
from ._plan import MeanRegression, Plan, Target
from ._plan_repeat import AbstractPlanRepeat, with_plan_rank
from ._plan_rivals import clipped_rows, plan_answers
from ._pooling import Estimands, Null, as_list, failures, one_number, pooled_estimate
from ._ratio import Ratio
from ._regression import Sides, TwoPointSupport, errors_of_sum, leftover_of, mean_nodes
from ._repeat import AbstractRepeat, Evaluation, differentiating, unsolved_text
from ._runtime import computing
from ._settings import Recipe, Settings
from ._summary import summary_by, summary_table
from ._trace import trace_table
from ._variance import covariance_of, pool, sum_squares
from ._weights import features_of_weights
from ._wording import (
    Wording,
    adjustment,
    compared_levels,
    kernel_notes,
    outcome_line,
    outcome_wording,
    rows_line,
    some_names,
    study_lines,
)
