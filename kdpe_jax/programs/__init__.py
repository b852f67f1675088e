"""A parameter as a program: from a function of regressions and means, to the engine's problem."""

from ._data import Programmed
from ._design import AbstractProgramDesign
from ._law import Law, Regression
from ._learners import Learners
from ._overlap import FEW_ROWS
from ._read import name_of, read_program
from ._ready_made import ReadyMade
