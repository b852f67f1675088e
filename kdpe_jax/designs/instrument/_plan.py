"""The regressions of a study with an instrument.

In each arm, three are regressed on the covariates with the same weight: the treatment, the outcome,
and their product, which gives the compliers' means. The last two start from the outcome's fit given
the treatment, mixed by the treatment's, so that all three start from one distribution.
"""

from typing import Any

import numpy as np

from ...estimation import Plan
from ...models import MeanRegression, Target
from ...nuisance import Predictions, inside_values
from ._data import Offers


def plan_of(data: Offers, predictions: Predictions, clip: float) -> Plan:
    """Each arm has three targets: the means of A, of Y, and of A (Y - centre)."""
    regressions = {}
    targets = []
    for arm in range(2):
        own_regressions, own_targets = _of_arm(data, predictions, arm, clip)
        regressions |= own_regressions
        targets += own_targets
    return regressions, targets


def _of_arm(
    data: Offers, predictions: Predictions, arm: int, clip: float
) -> tuple[dict[str, MeanRegression], list[Target]]:
    regressions = {}
    members = data.treatment == arm

    def regress(predicts: str, **fields: Any) -> str:
        name = f"{predicts} (arm {arm + 1})"
        fields = {"frame": "covariates", "records": members} | fields
        regressions[name] = MeanRegression(predicts=predicts, **fields)
        return name

    weight = 1 / predictions["propensity"][:, arm].clip(clip)
    uptake = predictions["uptake"][:, arm]
    means = predictions["outcome"][:, arm]
    outcome = data.xp.nan_to_num(data.outcome)
    ends = data.two_values
    everyone = np.arange(data.rows)

    # If outcomes are missing, a regression on the treatment too stands in for the outcome.
    source = None
    of_source = {}
    if (observed := predictions.get("observed")) is not None:
        source = regress(
            "seen",
            frame="treatment",
            records=members & data.observed,
            initial=means[everyone, data.received],
            observed=outcome,
            two_values=ends,
        )
        of_source = {source: weight / observed[everyone, arm, data.received].clip(clip)}
        outcome = np.zeros(data.rows)

    mixed = (1 - uptake) * means[:, 0] + uptake * means[:, 1]
    whole = regress("outcome", initial=mixed, observed=outcome, two_values=ends, source=source)
    of_outcome = Target({whole: weight} | of_source)
    centre = data.centre
    if (choice := data.forced.get(arm)) is not None:
        of_product = Target(of_outcome.riesz, offset=-centre) if choice else Target({})
        return regressions, [Target({}, offset=choice), of_outcome, of_product]

    took = data.received * 1.0
    treatment = regress(
        "treatment", initial=uptake, observed=took, two_values=(0.0, 1.0), per_outcome=0.0
    )
    product = regress(
        "product",
        initial=inside_values(data, centre + uptake * (means[:, 1] - centre)) - centre,
        observed=took * (outcome - centre),
        two_values=ends and (0.0, ends[1] - centre),
        source=source,
        shares=took,
        per_outcome=took if source is None else 0.0,
    )
    through_source = {name: took * riesz for name, riesz in of_source.items()}
    share_treated = data.xp.average(uptake, weights=data.weights)
    of_product = Target({product: weight} | through_source, total=share_treated)
    return regressions, [Target({treatment: weight}), of_outcome, of_product]
