"""Debiased causal estimation by an ODE on densities (ULFS-KDPE)."""

from . import baselines, dgps, flow, inference, learners
from ._support import (
    BiasWarning,
    ConvergenceWarning,
    InputWarning,
    IntervalWarning,
    KDPEWarning,
    OverlapWarning,
)
from .designs.point import Fit, fit
from .estimation import Estimate
from .inference import ATC, ATE, ATT, ArmMean, OddsRatio, QuantileEffect, RiskRatio
from .results import load
from .simulation import Study, simulate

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
