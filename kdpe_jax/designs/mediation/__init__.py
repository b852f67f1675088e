"""How much of a treatment's effect runs through mediators."""

from ._fit import fit_mediation
from ._result import MediationFit
