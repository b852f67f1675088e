"""Estimates, standard errors and tuning, in pure JAX. Everything here needs float64."""

from ._debias import Debiased, debias, default_kernel
from ._influence import Influence, influence
from ._losses import HeldOutLikelihood, HeldOutRiesz
from ._rules import InfluenceSolved
from ._tune import Tuning, tune

__all__ = [
    "Debiased",
    "HeldOutLikelihood",
    "HeldOutRiesz",
    "Influence",
    "InfluenceSolved",
    "Tuning",
    "debias",
    "default_kernel",
    "influence",
    "tune",
]
