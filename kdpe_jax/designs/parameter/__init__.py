"""Any parameter that the user writes as a function of regressions and means."""

from ._design import ParameterDesign
from ._entries import by_entry, require_entries
from ._fit import fit_parameter
from ._result import ParameterFit
