"""How much of a treatment's effect runs through mediators."""

from ._data import Pathway, read_data
from ._design import MediationDesign
from ._fit import fit_mediation
from ._result import MediationFit
