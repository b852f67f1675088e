"""Difference in differences, with staggered adoption."""

from ._design import DiDDesign
from ._fit import fit_did
from ._read import Comparisons, read_data
from ._result import DiDFit
