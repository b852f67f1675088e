"""The narrow waist: a `Problem`, its one estimator, and the three families of model behind it."""

from ._bound import Stage
from ._comparators import COMPARATORS, Comparator, Comparison, Reader
from ._density import DensityModel
from ._estimator import Estimation, estimate
from ._kernel import Kernel
from ._padding import pad, padded_size, padded_weights
from ._problem import AbstractModel, Conditional, Problem, Terms
from .hazards import FollowUp, HazardModel, Start, Support, start_of
from .means import (
    Cell,
    MeanRegression,
    MeansModel,
    Numbers,
    Spanned,
    Target,
    TwoPointSupport,
    comparator_of,
    kish,
    readers,
    unadjusted_target,
)
