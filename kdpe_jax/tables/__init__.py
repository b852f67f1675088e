"""From a user's table to checked arrays. No JAX."""

from ._covariates import BY_MATCHING, IMPUTED, Column, Covariates, encode
from ._dates import days_of, holds_dates
from ._events import read_events, read_times, refuse_copied_flag, with_ties
from ._frames import Columns, Derived, require_same_rows
from ._grades import doubts_about_grades, place_of_grade, read_grades, scores_of
from ._labels import OF_COLUMNS, Labels, doubts_about_labels, is_of_stata, of_pyreadstat, reader_for
from ._limits import (
    MOST_ARMS,
    MOST_CELLS,
    MOST_FEATURE_CELLS,
    MOST_RANK,
    MOST_ROWS,
    MOST_ROWS_ON_A_GRID,
    require_row_count,
    require_within,
)
from ._new_rows import Encoding, any_numbers, new_table
from ._originals import Originals
from ._outcomes import Outcomes, read_outcomes
from ._read_subjects import (
    as_names,
    covariate_names,
    groupings,
    read_subjects,
    with_labels,
    with_survey,
)
from ._roles import (
    read_groups,
    read_labels,
    read_outcome,
    read_sampling_weights,
    read_treatment,
    two_values_of,
)
from ._sampling import REPLICATE_ROLE, Sampling, read_clusters, read_survey
from ._screening import (
    coded_outcome,
    codes_as_quantities,
    incomplete_confounders,
    refuse_copies,
    screen,
    stray_values,
)
from ._subgroups import chosen_rows, groups_by, warnings_about_subgroup
from ._subjects import (
    Frame,
    NotEstimable,
    Subjects,
    SubjectsT,
    reference_first,
    require_every_arm,
)
from ._survey import LONELY_RULES, Survey
from ._values import (
    Levels,
    as_categorical,
    as_levels,
    as_numbers,
    by_number,
    first_row,
    merged_codes,
    renamed_rows,
    tidy,
)
