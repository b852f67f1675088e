"""Initial fits for `kdpe.simulate`."""

from .simulation._native import AbstractLearner, SplineRidge
from .simulation._scikit import ScikitLearn, paper_super_learner

__all__ = ["AbstractLearner", "ScikitLearn", "SplineRidge", "paper_super_learner"]
