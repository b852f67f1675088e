"""Debiased causal estimation by an ODE on densities (ULFS-KDPE)."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _support
from ._support import (
    BiasWarning,
    ConvergenceWarning,
    InputWarning,
    IntervalWarning,
    KDPEWarning,
    OverlapWarning,
)

if TYPE_CHECKING:
    from . import baselines, dgps, flow, inference, learners
    from .designs import (
        DiDFit,
        DoseFit,
        Fit,
        InstrumentFit,
        JointFit,
        LinearFit,
        LongitudinalFit,
        MediationFit,
        ParameterFit,
        SurvivalFit,
        TargetFit,
        fit,
        fit_did,
        fit_dose,
        fit_instrument,
        fit_linear,
        fit_longitudinal,
        fit_mediation,
        fit_parameter,
        fit_survival,
        load,
        pool,
    )
    from .estimation import Estimate
    from .flow import enable_cache
    from .inference import (
        ATC,
        ATE,
        ATO,
        ATT,
        LATE,
        RMST,
        AdoptionEffect,
        ArmMean,
        CohortEffects,
        ComplierMean,
        ControlledDirectEffect,
        Curves,
        DirectEffect,
        DoseEffect,
        FirstStage,
        IndirectEffect,
        InstrumentMeans,
        IntentionToTreat,
        LinearMoments,
        MannWhitney,
        MedianDifference,
        MedianSurvival,
        MediationMeans,
        OddsRatio,
        OutcomeProbability,
        PolicyMeans,
        QuantileEffect,
        Risk,
        RiskDifference,
        RiskRatio,
        RMSTDifference,
        RMSTRatio,
        ShareMediated,
        Slope,
        Survival,
        SurvivalDifference,
        SurvivalRatio,
        TimeLost,
        TimeLostDifference,
        WinOdds,
    )
    from .simulation import Study, simulate

__version__ = "0.3.0"

__all__ = [
    "ATC",
    "ATE",
    "ATO",
    "ATT",
    "AdoptionEffect",
    "ArmMean",
    "BiasWarning",
    "CohortEffects",
    "ComplierMean",
    "ControlledDirectEffect",
    "ConvergenceWarning",
    "Curves",
    "DiDFit",
    "DirectEffect",
    "DoseEffect",
    "DoseFit",
    "Estimate",
    "FirstStage",
    "Fit",
    "IndirectEffect",
    "InputWarning",
    "InstrumentFit",
    "InstrumentMeans",
    "IntentionToTreat",
    "IntervalWarning",
    "JointFit",
    "KDPEWarning",
    "LATE",
    "LinearFit",
    "LinearMoments",
    "LongitudinalFit",
    "MannWhitney",
    "MedianDifference",
    "MedianSurvival",
    "MediationFit",
    "MediationMeans",
    "OddsRatio",
    "OutcomeProbability",
    "OverlapWarning",
    "ParameterFit",
    "PolicyMeans",
    "QuantileEffect",
    "RMST",
    "RMSTDifference",
    "RMSTRatio",
    "Risk",
    "RiskDifference",
    "RiskRatio",
    "ShareMediated",
    "Slope",
    "Study",
    "Survival",
    "SurvivalDifference",
    "SurvivalFit",
    "SurvivalRatio",
    "TargetFit",
    "TimeLost",
    "TimeLostDifference",
    "WinOdds",
    "baselines",
    "dgps",
    "enable_cache",
    "fit",
    "fit_did",
    "fit_dose",
    "fit_instrument",
    "fit_linear",
    "fit_longitudinal",
    "fit_mediation",
    "fit_parameter",
    "fit_survival",
    "flow",
    "inference",
    "learners",
    "load",
    "pool",
    "simulate",
]

# JAX and scikit-learn take seconds to import, so each name waits until it is first used. The
# classes that are not listed here are the estimands', in `inference`.
_HOMES = {
    "designs": (
        "DiDFit",
        "DoseFit",
        "Fit",
        "InstrumentFit",
        "JointFit",
        "LinearFit",
        "LongitudinalFit",
        "MediationFit",
        "ParameterFit",
        "SurvivalFit",
        "TargetFit",
        "fit",
        "fit_did",
        "fit_dose",
        "fit_instrument",
        "fit_linear",
        "fit_longitudinal",
        "fit_mediation",
        "fit_parameter",
        "fit_survival",
        "load",
        "pool",
    ),
    "estimation": ("Estimate",),
    "flow": ("enable_cache",),
    "simulation": ("Study", "simulate"),
}

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        usual = "inference" if name[0].isupper() else None
        home = next((room for room, names in _HOMES.items() if name in names), usual)
        with _support.collector_paused():
            room = importlib.import_module(f".{home or name}", __name__)
        return globals().setdefault(name, getattr(room, name) if home else room)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
