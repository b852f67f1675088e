"""Debiased causal estimation by an ODE on densities (ULFS-KDPE)."""

from . import baselines, dgps, flow, inference, learners
from ._support._warnings import (
    BiasWarning,
    ConvergenceWarning,
    InputWarning,
    IntervalWarning,
    KDPEWarning,
    OverlapWarning,
)
from .analysis._estimate import Estimate
from .analysis._fit import fit
from .analysis._result import Fit, load
from .inference._estimands import ATC, ATE, ATT, ArmMean, OddsRatio, QuantileEffect, RiskRatio
from .simulation._simulate import simulate
from .simulation._study import Study

__all__ = [
    "ATC",
    "ATE",
    "ATT",
    "ArmMean",
    "BiasWarning",
    "ConvergenceWarning",
    "Estimate",
    "Fit",
    "InputWarning",
    "IntervalWarning",
    "KDPEWarning",
    "OddsRatio",
    "OverlapWarning",
    "QuantileEffect",
    "RiskRatio",
    "Study",
    "baselines",
    "dgps",
    "fit",
    "flow",
    "inference",
    "learners",
    "load",
    "simulate",
]
