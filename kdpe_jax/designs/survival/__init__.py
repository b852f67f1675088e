"""Times to one event or to the first of several: the design behind `kdpe.fit_survival`."""

from ._clock import Timing
from ._data import SurvivalData
from ._design import SurvivalDesign
from ._fit import fit_survival
from ._grid import choose_cuts
from ._read import read_data
from ._result import SurvivalFit
