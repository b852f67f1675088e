"""The model of a few means of regressions, each of which may follow from an earlier one."""

from ._clever import readers
from ._comparators import comparator_of, unadjusted_target
from ._expansion import Expanded, ExpansionModel
from ._model import MeansModel
from ._small_counts import Cell, small_count_terms
from ._targets import MeanRegression, Numbers, Spanned, Target, TwoPointSupport
