"""The estimators that `kdpe.simulate` compares. Each is called as (initial, sample, estimands)."""

from .simulation._automatic import AutoDML, NumericalOneStep
from .simulation._iterative import IterativeKDPE
from .simulation._method import AbstractMethod, Estimates
from .simulation._targeted import AIPW, TMLE, OneStepTMLE, PlugIn
from .simulation._ulfs import ULFS, PaperULFS
from .simulation._undersmoothed import UndersmoothedHAL, UndersmoothedHAR

__all__ = [
    "AIPW",
    "TMLE",
    "ULFS",
    "AbstractMethod",
    "AutoDML",
    "Estimates",
    "IterativeKDPE",
    "NumericalOneStep",
    "OneStepTMLE",
    "PaperULFS",
    "PlugIn",
    "UndersmoothedHAL",
    "UndersmoothedHAR",
]
