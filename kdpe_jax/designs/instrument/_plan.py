"""The regressions of a study with an instrument.

In each arm, three are regressed on the covariates with the same weight: the treatment, the outcome,
and their product, which gives the compliers' means. The last two start from the outcome's fit given
the treatment, mixed by the treatment's, so that all three start from one distribution.
"""

import numpy as np

from ...estimation import MeanRegression, Plan, Target
from ...nuisance import Predictions, inside_values
from ._data import Offers


def centre_of(data: Offers) -> float:
    """It is taken from the outcome in the product, or the outcome's origin would matter."""
    return data.two_values[0] if data.two_values else float(np.nanmean(data.outcome))


def plan_of(data: Offers, predictions: Predictions, clip: float) -> Plan:
    regressions = {}
    targets = []
    centre = centre_of(data)
    ends = data.two_values
    outcome = np.nan_to_num(data.outcome)
    took = data.received * 1.0
    everyone = np.arange(data.rows)
    for arm in range(2):
        names = (f"{kind} (arm {arm + 1})" for kind in ("treatment", "outcome", "product", "seen"))
        uptake, whole, product, seen = names
        members = data.treatment == arm
        weight = 1 / predictions["propensity"][:, arm].clip(clip)
        probability = predictions["uptake"][:, arm]
        means = predictions["outcome"][:, arm]
        source = None
        own = outcome
        behind = {}
        if (observed := predictions.get("observed")) is not None:
            records = members & data.observed
            fitted = means[everyone, data.received]
            regressions[seen] = MeanRegression("treatment", records, fitted, outcome, ends)
            source = seen
            own = 0 * outcome
            behind = {seen: weight / observed[everyone, arm, data.received].clip(clip)}

        mixed = (1 - probability) * means[:, 0] + probability * means[:, 1]
        regressions[whole] = MeanRegression("covariates", members, mixed, own, ends, source)
        of_outcome = Target({whole: weight} | behind)
        if (choice := data.forced.get(arm)) is not None:
            of_product = of_outcome._replace(offset=-centre) if choice else Target({})
            targets += [Target({}, choice), of_outcome, of_product]
            continue
        parts = members, probability, took, (0.0, 1.0)
        regressions[uptake] = MeanRegression("covariates", *parts, per_outcome=0)
        start = inside_values(data, centre + probability * (means[:, 1] - centre)) - centre
        parts = start, took * (own - centre), ends and (0.0, ends[1] - centre), source, took
        regressions[product] = MeanRegression("covariates", members, *parts, per_outcome=took)
        of_product = Target({product: weight} | {name: took * w for name, w in behind.items()})
        targets += [Target({uptake: weight}), of_outcome, of_product]
    return Plan(regressions, targets, data.cells)
