"""A study's initial fits: in pure JAX, or by scikit-learn on the host."""

from ._learner import AbstractLearner, AbstractTaskLearner
from ._network import Network
from ._scikit import ScikitLearn, paper_super_learner
from ._splines import SplineRidge
