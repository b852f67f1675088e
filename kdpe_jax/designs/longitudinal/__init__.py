"""Treatments over time under policies, and doses, which are the case of one period."""

from ._estimands import not_of_policies
from ._fit import fit_dose, fit_longitudinal
from ._layout import Layout, Roles, wide_layout
from ._learners import Learners
from ._policies import ordered_rules
from ._replicate import Replicate, by_comparator, by_flow
from ._result import DoseFit, LongitudinalFit
