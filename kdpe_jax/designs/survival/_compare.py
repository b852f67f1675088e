"""The usual estimators beside the flow, on a table. Call this inside `computing()`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..._support import IntervalWarning
from ...estimation import Answer, Estimate, check_clip, clipping, comparison
from ...inference import Estimand
from ._comparators import COMPARATORS
from ._repeat import SurvivalRepeat
from ._warnings import still_followed

_ENTRY = (
    "Its weights rest on the hazards' learner, and take entry to be independent of the covariates."
)


def compare_methods(
    repeats: Sequence[SurvivalRepeat], estimand: Estimand, flow: Estimate, clip: float
) -> pd.DataFrame:
    first = repeats[0]
    data = repeats[0].data
    clip = check_clip(clip, data)
    horizons = first.evaluate(estimand).support.horizon[0]
    seen = first.fitted.propensity * still_followed(data, first.fitted, float(horizons.max()))[0]
    low = clipping(np.any(seen[:, horizons >= 0] < clip, axis=1), clip, data)
    warnings = low + [_ENTRY] * (data.entry is not None)
    answers = [
        {name: answer_of(name, one, estimand, clip) for name in COMPARATORS} for one in repeats
    ]
    rough = [text for text in flow.warnings if getattr(text, "category", None) is IntervalWarning]
    table = comparison(
        flow,
        answers,
        data,
        lambda method, _: rough + warnings * (method in ("tmle", "aipw", "ipw")),
    )
    plain = "Aalen-Johansen" if len(data.causes) > 1 else "Kaplan-Meier"
    names = ["ULFS-KDPE", "TMLE", "AIPW", "g-formula", f"weighted {plain}", plain]
    return table.assign(estimator=names)


def answer_of(method: str, repeat: SurvivalRepeat, estimand: Estimand, clip: float) -> Answer:
    read = jax.value_and_grad(lambda jumps: jnp.asarray(estimand(repeat.curves(jumps)), float))
    found = COMPARATORS[method](repeat.start, jax.device_put(np.asarray(clip)), read)
    value, terms, allowance, converged = jax.device_get(found)
    return Answer(value[None], terms[None, : repeat.data.rows], allowance[None], converged)
