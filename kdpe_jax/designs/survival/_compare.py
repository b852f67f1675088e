"""The usual estimators beside the flow, on a table. Call this inside `computing()`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...estimation import Answer, Estimate, check_clip, clipping, comparison
from ...inference import Estimand
from ._cautions import still_followed
from ._repeat import SurvivalRepeat
from ._rivals import RIVALS


def compare_methods(
    repeats: Sequence[SurvivalRepeat], estimand: Estimand, flow: Estimate, clip: float
) -> pd.DataFrame:
    first, data = repeats[0], repeats[0].data
    clip, horizons = check_clip(clip, data), first.evaluate(estimand).support.horizon[0]
    seen = first.fitted.propensity * still_followed(data, first.fitted, horizons.max())[0]
    low = clipping(np.any(seen[:, horizons >= 0] < clip, axis=1), clip, data)
    answers = [{name: answer_of(name, one, estimand, clip) for name in RIVALS} for one in repeats]
    table = comparison(
        flow, answers, data, lambda method, _: low if method in ("tmle", "aipw", "ipw") else []
    )
    plain = "Aalen-Johansen" if len(data.causes) > 1 else "Kaplan-Meier"
    names = ["ULFS-KDPE", "TMLE", "AIPW", "g-formula", f"weighted {plain}", plain]
    return table.assign(estimator=names)


def answer_of(method: str, repeat: SurvivalRepeat, estimand: Estimand, clip: float) -> Answer:
    read = jax.value_and_grad(lambda jumps: jnp.asarray(estimand(repeat.curves(jumps)), float))
    found = RIVALS[method](repeat.start, jax.device_put(np.asarray(clip)), read)
    value, terms, allowance, converged = jax.device_get(found)
    return Answer(value[None], terms[None, : repeat.data.rows], allowance[None], converged)
