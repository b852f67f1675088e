"""The same study as one regression an arm, which gives each subject's own effect."""

from typing import Any, final

import numpy as np

from ...estimation import AbstractOutcomeDesign, Fitted, Plan, Wording
from ...inference import ArmMean, ArmMeans, Estimand
from ...models import MeanRegression, Target
from ...nuisance import Predictions, observation_probability_of
from ...tables import Outcomes
from ._learners import Learners
from ._wording import point_wording


@final
class ArmMeansDesign(AbstractOutcomeDesign[Outcomes]):
    name = "point"
    data_type = Outcomes
    learners_type = Learners

    def plan(self, predictions: Predictions, clip: float) -> Plan:
        data = self.data
        probability = observation_probability_of(predictions).clip(clip)
        regressions = {}
        targets = []
        for arm in range(len(data.levels)):
            name = f"projection (arm {arm + 1})"
            regressions[name] = MeanRegression(
                predicts="outcome",
                frame="covariates",
                records=(data.treatment == arm) & data.observed,
                initial=predictions["outcome"][:, arm],
                observed=np.nan_to_num(data.outcome),
                two_values=data.two_values,
                query_rows=np.arange(data.rows),
            )
            targets.append(Target({name: 1 / probability[:, arm]}))
        return regressions, targets

    def view(self, summary: Any) -> ArmMeans:
        return ArmMeans(self.data.levels, summary)

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        return list(map(ArmMean, self.data.levels))

    def wording(self, fit: Fitted) -> Wording:
        return point_wording(self.data, self.recipe)
