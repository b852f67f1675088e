"""The one estimator: flow every regression of a problem, and read its model at their end."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxtyping import PyTree

from ..flow import Solution, SolveOptions
from ..inference import Flows, Residuals, run_flows
from ._problem import End, Problem, Terms


class Estimation(NamedTuple):
    """A problem after its flows. Each `gradient` is that of one number in the `summary`."""

    problem: Problem
    flows: Flows
    end: End

    @property
    def summary(self) -> PyTree:
        return self.end.summary

    def influence(self, gradient: PyTree) -> Terms:
        """By the flows' own weights."""
        return self.problem.model.influence(self.flows, self.end, gradient)

    def influences(self, gradients: Iterable[PyTree]) -> Terms:
        """The same for several numbers, on the host."""
        return self.problem.model.influences(self.flows, self.end, gradients)

    def efficient(self, gradient: PyTree) -> Terms:
        """By the efficient influence function at the debiased fit: the textbook's terms."""
        model = self.problem.model
        return model.efficient(self.end.state, gradient).centred(model.weights)


def estimate(
    problem: Problem,
    options: SolveOptions,
    *,
    residuals: Residuals = "final",
    solutions: Mapping[str, Solution] | None = None,
    aligned: bool = False,
) -> Estimation:
    """The arguments are those of `run_flows`. Unless `aligned`, it works under `jit` and `vmap`."""
    flows = run_flows(
        problem.regressions,
        options,
        defaults=problem.model.defaults,
        residuals=residuals,
        solutions=solutions,
        aligned=aligned,
    )
    return Estimation(problem, flows, problem.model.at_end(flows))
