"""The ODE on densities, in pure JAX. Everything here needs float64."""

from ._base import vector_field
from ._conditional import ConditionalFlow
from ._density import Density
from ._factors import Missingness, Outcome, Propensity
from ._grids import gauss_legendre, initial_density
from ._kernels import AbstractKernel, Gaussian, Linear
from ._projection import ProjectionFlow
from ._sample import Sample
from ._solution import RESULTS, Solution
from ._solve import solve
from ._stopping import (
    AbstractRule,
    DensityPlateau,
    ScoreBelow,
    ScorePlateau,
    Step,
    VanishingDirection,
    VarianceDominated,
)

# For the rest of the library only, and free to change.
# isort: split
from ._base import Coefficients
from ._blocks import FeatureBlocks, kernel_features, sample_features, times
from ._cache import enable_cache
from ._compile import compiled, compiled_quickly, options_at
from ._conditional import factor_regression, without_covariates
from ._density import MOST_VALUES, Scalar, bounded, log_mass
from ._factors import AbstractFactor, arm_contrasts, factors_of
from ._features import spectrum
from ._in_turn import in_turn
from ._linalg import eigenpairs, inverse, whitener
from ._precision import require_float64
from ._regression import Carry, Regression, Rows, Source
from ._regression_flow import AbstractRegressionFlow, RegressionFlow, Tilted
from ._solution import Trace, has_converged
from ._solve import SolveOptions, follow

__all__ = [
    "RESULTS",
    "AbstractKernel",
    "AbstractRule",
    "ConditionalFlow",
    "Density",
    "DensityPlateau",
    "Gaussian",
    "Linear",
    "Missingness",
    "Outcome",
    "ProjectionFlow",
    "Propensity",
    "Sample",
    "ScoreBelow",
    "ScorePlateau",
    "Solution",
    "Step",
    "VanishingDirection",
    "VarianceDominated",
    "gauss_legendre",
    "initial_density",
    "solve",
    "vector_field",
]
