"""One treatment at one time: the design behind `kdpe.fit`."""

from ._design import PointDesign
from ._fit import fit
from ._learners import Learners
from ._result import Fit
from ._target_result import TargetFit
