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
    from .designs import Fit, fit, load
    from .estimation import Estimate
    from .flow import enable_cache
    from .inference import ATC, ATE, ATT, ArmMean, OddsRatio, QuantileEffect, RiskRatio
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
    "enable_cache",
    "fit",
    "flow",
    "inference",
    "learners",
    "load",
    "simulate",
]

# JAX and scikit-learn take seconds to import, so each name waits until it is first used.
_HOMES = {
    "designs": ("Fit", "fit", "load"),
    "estimation": ("Estimate",),
    "flow": ("enable_cache",),
    "inference": ("ATC", "ATE", "ATT", "ArmMean", "OddsRatio", "QuantileEffect", "RiskRatio"),
    "simulation": ("Study", "simulate"),
}

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = next((room for room, names in _HOMES.items() if name in names), None)
        with _support.collector_paused():
            room = importlib.import_module(f".{home or name}", __name__)
        return globals().setdefault(name, getattr(room, name) if home else room)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
