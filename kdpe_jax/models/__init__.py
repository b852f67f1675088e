"""The three families of model that pose a `Problem`: a density on a grid, hazards, and means."""

from ._density import DensityModel
from .hazards import FollowUp, HazardModel, Start, start_of
from .means import (
    Cell,
    Expanded,
    ExpansionModel,
    MeanRegression,
    MeansModel,
    Numbers,
    Spanned,
    Target,
    TwoPointSupport,
    comparator_of,
    readers,
    small_count_terms,
    unadjusted_target,
)
