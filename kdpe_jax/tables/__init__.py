"""From a user's table to checked arrays. No JAX."""

from ._covariates import Column, Covariates, encode
from ._events import read_events, read_times
from ._frames import Columns, require_same_rows
from ._limits import (
    MOST_ARMS,
    MOST_CELLS,
    MOST_FEATURE_CELLS,
    MOST_RANK,
    MOST_ROWS,
    MOST_ROWS_ON_A_GRID,
    require_within,
)
from ._originals import Originals
from ._outcomes import Outcomes, read_outcomes
from ._roles import read_groups, read_labels, read_outcome, read_treatment, two_values_of
from ._screening import refuse_copies, stray_values
from ._subgroups import chosen_rows, groups_by, restrict, warnings_about_mask
from ._subjects import (
    Frame,
    NotEstimable,
    Subjects,
    SubjectsT,
    as_names,
    read_subjects,
    reference_first,
    require_every_arm,
)
from ._values import Levels, as_categorical, as_levels, as_numbers, first_row, merged_codes, tidy
