"""Initial fits for `kdpe.simulate`."""

from .simulation import AbstractLearner, ScikitLearn, SplineRidge, paper_super_learner

__all__ = ["AbstractLearner", "ScikitLearn", "SplineRidge", "paper_super_learner"]
