"""An estimate along the outcome flow."""

import jax
import numpy as np
import pandas as pd

from ..flow import ConditionalFlow, Density, Outcome, Sample
from ..flow._compile import compiled
from ..flow._design import Design
from ..flow._factors import SHAPE
from ..inference._estimands import Estimand
from ._arrays import as_users_see
from ._split import Split


def trace_table(split: Split, estimand: Estimand) -> pd.DataFrame:
    reading = split.read(estimand)
    debiased, initial, factor = split.means, split.initial, Outcome()
    if reading.shape:
        debiased, initial, factor = split.shape, split.shape_initial, SHAPE
    trace = jax.tree.map(np.asarray, debiased.solutions["outcome"].trace)
    reached = ~np.isnan(trace.time)
    values = []
    for coefficients in trace.coefficients[reached]:
        masses = _masses(initial, split.sample, split.designs["outcome"], factor, coefficients)
        density = as_users_see(factor.replace(debiased.density, masses), split.data)
        values.append(float(estimand(density)))
    columns = {name: getattr(trace, name)[reached] for name in ("time", "score", "log_likelihood")}
    flags = {"estimate": values, "converged": reading.converged}
    return pd.DataFrame(columns | flags).rename_axis("step")


@compiled
def _masses(
    initial: Density, sample: Sample, design: Design, factor: Outcome, coefficients: jax.Array
) -> jax.Array:
    return ConditionalFlow(initial, sample, design, factor=factor).density(coefficients).outcome
