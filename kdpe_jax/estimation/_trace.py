"""An estimate along one link's flow."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..flow import Regression, RegressionFlow, compiled_quickly
from ..inference import Estimand
from ._repeat import AbstractRepeat


def trace_table(repeat: AbstractRepeat, estimand: Estimand) -> pd.DataFrame:
    """The other links stay at the end of their flows."""
    evaluation = repeat.evaluate(estimand)
    flows = repeat.flows(evaluation.detail)
    name = repeat.traced(estimand)
    laws = flows.laws
    regression = flows.fits[name].regression
    trace = jax.tree.map(np.asarray, flows.solutions[name].trace)
    reached = ~np.isnan(trace.time)
    values = []
    for coefficients in trace.coefficients[reached]:
        masses = laws.masses | {name: _masses(regression, coefficients)}
        values.append(float(estimand(repeat.view(laws._replace(masses=masses)))))
    columns = {part: getattr(trace, part)[reached] for part in ("time", "score", "log_likelihood")}
    flags = {"estimate": values, "converged": evaluation.converged}
    return pd.DataFrame(columns | flags).rename_axis("step")


@compiled_quickly
def _masses(regression: Regression, coefficients: Array) -> Array:
    return RegressionFlow(regression).masses(coefficients)
