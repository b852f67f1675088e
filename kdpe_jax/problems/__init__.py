"""The narrow waist: a `Problem`, and the estimators that work on that alone. Pure JAX."""

from ._bound import Stage, arm_stage
from ._comparators import COMPARATORS, TMLE_STEPS, TMLE_TOLERANCE, Comparator, Comparison, Reader
from ._estimator import Estimation, estimate
from ._kernel import Kernel
from ._padding import pad, padded_size, padded_weights
from ._problem import AbstractModel, Conditional, End, Problem, Terms
