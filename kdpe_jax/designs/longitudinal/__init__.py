"""Treatments over time under policies, and doses, which are the case of one period."""

from ._data import History
from ._design import DoseDesign, LongitudinalDesign
from ._doses import doses_at, knots_of, strata_for
from ._estimands import not_of_policies, usual_estimands
from ._fit import fit_dose, fit_longitudinal
from ._layout import Layout, Roles, wide_layout
from ._policies import ordered_rules
from ._read import Request, read_doses, read_history
from ._result import DoseFit, LongitudinalFit
