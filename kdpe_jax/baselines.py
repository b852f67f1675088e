"""The estimators that `kdpe.simulate` compares. Each is called as (initial, sample, estimands)."""

from .simulation import (
    AIPW,
    TMLE,
    ULFS,
    AbstractMethod,
    AutoDML,
    Estimates,
    IterativeKDPE,
    KaplanMeier,
    NumericalOneStep,
    OneStepTMLE,
    PaperULFS,
    PlugIn,
    UndersmoothedHAL,
    UndersmoothedHAR,
    WeightedKaplanMeier,
)

__all__ = [
    "AIPW",
    "TMLE",
    "ULFS",
    "AbstractMethod",
    "AutoDML",
    "Estimates",
    "IterativeKDPE",
    "KaplanMeier",
    "NumericalOneStep",
    "OneStepTMLE",
    "PaperULFS",
    "PlugIn",
    "UndersmoothedHAL",
    "UndersmoothedHAR",
    "WeightedKaplanMeier",
]
