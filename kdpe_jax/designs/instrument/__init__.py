"""A binary instrument for a binary treatment."""

from ._fit import fit_instrument
from ._result import InstrumentFit
