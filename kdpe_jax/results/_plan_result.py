"""What the fits of designs that are a plan of regressions can also do."""

import functools
from typing import TypeVar

import numpy as np
import pandas as pd

from ..estimation import (
    AbstractPlanRepeat,
    Null,
    check_clip,
    clipped_rows,
    clipping,
    comparison,
    computing,
    hardly_seen,
    inverse_weights,
    one_number,
    overlap_table,
    plan_answers,
)
from ..inference import Estimand
from ._armed import ArmedResult

_RepeatT = TypeVar("_RepeatT", bound=AbstractPlanRepeat)


class PlanResult(ArmedResult[_RepeatT]):
    def compare(
        self,
        estimand: Estimand | None = None,
        *,
        level: float = 0.95,
        clip: float = 0.01,
        null: Null = None,
    ) -> pd.DataFrame:
        """One estimand by five methods, a row each: "ulfs-kdpe", "tmle", "aipw", "plug-in" and
        "unadjusted". They share this fit's predictions, weights and clusters.

        "aipw" is the multiply robust estimator, or for a LATE that of double machine learning.
        "unadjusted" is least squares in each arm with no covariates, or the Wald ratio. Its
        interval and the plug-in's ignore their bias.

        Args:
            estimand: Any that is one number. Default: the report's first.
            level: The confidence level.
            clip: The least probability that TMLE and AIPW divide by.
            null: As in `estimate`.
        """
        clip = check_clip(clip, self._data)
        first = self._repeats[0]
        with computing():
            estimand = one_number(estimand, first, "A comparison")
            flow = self._estimate(estimand, level, null)
            answers = plan_answers(self._repeats, estimand, clip)
            shared = first.doubts(estimand) + first.unstable(estimand, self._repeats)
            held = clipping(clipped_rows(first, estimand, clip), clip, self._data)

        def warnings(method: str, _: object) -> list[str]:
            return shared + held * (method in ("tmle", "aipw"))

        return comparison(flow, answers, self._data, warnings)

    def overlap(self) -> pd.DataFrame:
        """A row an arm: its size, its effective size under inverse-probability weights, the range
        of its propensity, and the share of all rows that are hardly ever seen in it.
        """
        first = self._repeats[0]
        unsupported = hardly_seen(first.masses, first.observation_probability)
        return overlap_table(first.data, self._propensity, unsupported, self._arm_weights)

    @functools.cached_property
    def _arm_weights(self) -> np.ndarray:
        return inverse_weights(self._data, self._repeats[0].observation_probability)
