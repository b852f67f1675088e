"""One treatment at one time: the design behind `kdpe.fit`."""

from ...tables import read_outcomes
from ._fit import fit
from ._learners import Learners
from ._result import Fit
