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
