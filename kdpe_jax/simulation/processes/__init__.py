"""Data-generating processes, and their true values."""

from ._adoption import StaggeredAdoption
from ._dgp import DGP
from ._equation_problems import DoseResponse, Encouragement, Feedback, Mediated
from ._equations import Equations
from ._function import Function
from ._longitudinal_dgp import LongitudinalDGP, TwoStage
from ._plasmode import Plasmode
from ._problems import DGP1, DGP2, KangSchafer, TwentyCovariates
from ._process import AbstractProcess, Drawer, Outline, Pilot, Truth
from ._rows import draw_replicates, key_of
from ._survival_dgp import SurvivalDGP
from ._survival_problems import CompetingRisks, CrossingHazards, InformativeCensoring
