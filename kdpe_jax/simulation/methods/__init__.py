"""The estimators that a study compares."""

from ._automatic import AutoDML, NumericalOneStep
from ._function import Function
from ._iterative import IterativeKDPE
from ._method import DEFAULTS, AbstractMethod, AbstractReplicate, Estimates, Flow, over_starts
from ._of_adoption import TWFE, CallawaySantAnna
from ._targeted import AIPW, TMLE, AbstractComparator, OneStepTMLE, PlugIn
from ._ulfs import ULFS, PaperULFS
from ._undersmoothed import UndersmoothedHAL, UndersmoothedHAR
from ._weighted import IPW, SDR, Unadjusted
