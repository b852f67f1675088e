"""Times to one event or to the first of several: the design behind `kdpe.fit_survival`."""

from ._design import hazard_rank
from ._fit import fit_survival
from ._learners import Learners
from ._replicate import Replicate
from ._result import SurvivalFit
