"""An estimate along one regression's flow."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..flow import Regression, RegressionFlow, compiled_quickly
from ..inference import Estimand
from ._cross_fit import CrossFitEstimator


def trace_table(repeat: CrossFitEstimator, estimand: Estimand) -> pd.DataFrame:
    """The other regressions stay at the end of their flows."""
    design = repeat.design
    problem, flows, _ = repeat.estimation_of(estimand)
    name = design.traced(estimand, repeat)
    trace = jax.tree.map(np.asarray, flows.solutions[name].trace)
    reached = ~np.isnan(trace.time)
    laws = flows.laws
    values = []
    for coefficients in trace.coefficients[reached]:
        masses = laws.masses | {name: _masses(flows.fits[name].regression, coefficients)}
        summary = problem.model.summary(laws._replace(masses=masses))
        values.append(float(estimand(design.view(summary))))
    columns = {part: getattr(trace, part)[reached] for part in ("time", "score", "log_likelihood")}
    columns["estimate"] = values
    columns["converged"] = flows.all_converged()
    return pd.DataFrame(columns).rename_axis("step")


@compiled_quickly
def _masses(regression: Regression, coefficients: Array) -> Array:
    return RegressionFlow(regression).masses(coefficients)
