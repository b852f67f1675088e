"""Cross-fitted predictions from scikit-learn learners. No JAX."""

from ._crossfit import Score
from ._folds import (
    assign_folds,
    doubts_about_folds,
    folds_made,
    read_folds,
    small_levels,
)
from ._hazards import hazard_library
from ._initial_fit import (
    AbstractLearners,
    Predictions,
    chance_margin,
    initial_propensity,
    learned_chances,
)
from ._outcomes import AbstractOutcomeLearners, OutcomesT, inside_values, outcome_means, reach_of
from ._ridge import ridge
from ._super_learner import default_library, short_library
from ._supplied import (
    check_propensity,
    column_order,
    doubts_about_propensity,
    is_name_of,
    numbers_by_level,
    shape_message,
)
from ._task import Task
from ._workers import require_jobs
