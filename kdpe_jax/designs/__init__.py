"""Study designs. Each says which problem its study poses, and none imports another."""

# `load` opens the designs that have been imported, which by this door is all of them.
from ..results import JointFit, load, pool
from .did import DiDFit, fit_did
from .instrument import InstrumentFit, fit_instrument
from .linear import LinearFit, fit_linear
from .longitudinal import DoseFit, LongitudinalFit, fit_dose, fit_longitudinal
from .mediation import MediationFit, fit_mediation
from .parameter import ParameterFit, fit_parameter
from .point import Fit, TargetFit, fit
from .survival import SurvivalFit, fit_survival
