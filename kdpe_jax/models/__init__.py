"""The three families of model that pose a `Problem`: a density on a grid, hazards, and means."""

from ._density import DensityModel
from .hazards import FollowUp, HazardModel, Start, start_of
from .means import (
    Cell,
    MeanRegression,
    MeansModel,
    Numbers,
    Spanned,
    Target,
    TwoPointSupport,
    comparator_of,
    readers,
    unadjusted_target,
)
