"""Cross-fitted predictions from scikit-learn learners and ours, and the flows' starts."""

from ._bases import (
    Preparation,
    Radial,
    Searched,
    at_most,
    in_pieces,
    preparation,
    radial,
    searched,
    strongest,
)
from ._borrowing import Overlap, borrowed_shifts, hardly_seen, mean_shifts, shifted
from ._crossfit import Score
from ._folds import (
    assign_folds,
    folds_made,
    global_seed,
    read_folds,
    small_levels,
    warnings_about_folds,
)
from ._hazards import hazard_library
from ._imputation import drawn_donors
from ._initial_fit import (
    AbstractLearners,
    Learn,
    Learning,
    Predictions,
    initial_propensity,
    learned_probabilities,
    probability_margin,
)
from ._leave_one_out import leave_one_out
from ._network import (
    FARTHEST,
    UNITS,
    Examples,
    Layer,
    Member,
    Perceptron,
    member,
    steps_for,
    trained,
)
from ._network_learner import AbstractAdaptable, NetworkInputs, NetworkLearner, Networks
from ._outcomes import (
    AbstractOutcomeLearners,
    OutcomesT,
    borrowed_means,
    inside_values,
    observation_probability_of,
    outcome_means,
)
from ._ridge import ridge
from ._shared import Shared, once
from ._starts import Starts
from ._stepwise import Atoms, FoundTerms
from ._super_learner import default_library, quick_library, short_library
from ._supplied import (
    check_propensity,
    column_order,
    is_name_of,
    numbers_by_level,
    shape_message,
    warnings_about_propensity,
)
from ._task import Task
from ._workers import core_count, require_jobs
