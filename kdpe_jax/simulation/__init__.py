"""Simulation studies. Public names are in `kdpe_jax`, `.dgps`, `.baselines` and `.learners`."""

from ._automatic import AutoDML, NumericalOneStep
from ._dgp import DGP
from ._iterative import IterativeKDPE
from ._longitudinal_dgp import LongitudinalDGP, TwoStage
from ._method import AbstractMethod, Estimates
from ._native import AbstractLearner, SplineRidge
from ._network import Network
from ._problems import DGP1, DGP2, KangSchafer, TwentyCovariates
from ._scikit import ScikitLearn, paper_super_learner
from ._simulate import simulate
from ._study import Study
from ._survival_dgp import SurvivalDGP
from ._survival_problems import CompetingRisks, CrossingHazards, InformativeCensoring
from ._targeted import AIPW, TMLE, OneStepTMLE, PlugIn
from ._ulfs import ULFS, PaperULFS
from ._undersmoothed import UndersmoothedHAL, UndersmoothedHAR
from ._weighted import IPW, SDR, Unadjusted
