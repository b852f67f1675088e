"""Data-generating processes for `kdpe.simulate`."""

from .simulation._dgp import DGP
from .simulation._problems import DGP1, DGP2, KangSchafer, TwentyCovariates

__all__ = ["DGP", "DGP1", "DGP2", "KangSchafer", "TwentyCovariates"]
