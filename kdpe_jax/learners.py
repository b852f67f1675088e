"""Initial fits for `kdpe.simulate`. `Network` also serves as any learner of a fit."""

from .simulation.learners import (
    AbstractLearner,
    Network,
    ScikitLearn,
    SplineRidge,
    paper_super_learner,
)

__all__ = ["AbstractLearner", "Network", "ScikitLearn", "SplineRidge", "paper_super_learner"]
