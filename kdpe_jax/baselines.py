"""The estimators that `kdpe.simulate` compares. Each is called as (initial, sample, estimands)."""

from .simulation import (
    AIPW,
    IPW,
    SDR,
    TMLE,
    ULFS,
    AbstractMethod,
    AutoDML,
    Estimates,
    IterativeKDPE,
    NumericalOneStep,
    OneStepTMLE,
    PaperULFS,
    PlugIn,
    Unadjusted,
    UndersmoothedHAL,
    UndersmoothedHAR,
)

__all__ = [
    "AIPW",
    "IPW",
    "SDR",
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
    "Unadjusted",
    "UndersmoothedHAL",
    "UndersmoothedHAR",
]
