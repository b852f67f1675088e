"""The partially linear model, with or without instruments."""

from ._design import LinearDesign
from ._fit import fit_linear
from ._read import read_data
from ._result import LinearFit
