"""The estimators that `kdpe.simulate` compares. Each is called as (initial, sample, estimands)."""

from .simulation._iterative import IterativeKDPE
from .simulation._method import AbstractMethod, Estimates
from .simulation._targeted import AIPW, TMLE, OneStepTMLE, PlugIn
from .simulation._ulfs import ULFS, PaperULFS

__all__ = [
    "AIPW",
    "TMLE",
    "ULFS",
    "AbstractMethod",
    "Estimates",
    "IterativeKDPE",
    "OneStepTMLE",
    "PaperULFS",
    "PlugIn",
]
