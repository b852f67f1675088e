"""A binary instrument for a binary treatment."""

from ._data import Offers, read_data
from ._design import InstrumentDesign
from ._fit import fit_instrument
from ._result import InstrumentFit
