"""Data-generating processes for `kdpe.simulate`."""

from .simulation import (
    DGP,
    DGP1,
    DGP2,
    CompetingRisks,
    CrossingHazards,
    InformativeCensoring,
    KangSchafer,
    LongitudinalDGP,
    SurvivalDGP,
    TwentyCovariates,
    TwoStage,
)

__all__ = [
    "DGP",
    "DGP1",
    "DGP2",
    "CompetingRisks",
    "CrossingHazards",
    "InformativeCensoring",
    "KangSchafer",
    "LongitudinalDGP",
    "SurvivalDGP",
    "TwentyCovariates",
    "TwoStage",
]
