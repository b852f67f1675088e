"""The regressions of a mediation study.

E[Y(a, M(b))] is the outcome's mean in arm a given the mediators and covariates, regressed on the
covariates in arm b, and averaged. By Bayes' rule, the ratio of the mediators' densities in the two
arms is one of the treatment's odds with and without them.
"""

import numpy as np

from ...estimation import MeanRegression, Plan, Target
from ...nuisance import Predictions
from ._data import Pathway


def place_of(data: Pathway, target: int) -> tuple[int, int]:
    """A target's arm, and its arm of the mediators or, past the last, its controlled value."""
    return divmod(target, len(data.levels) + len(data.controlled))


def plan_of(data: Pathway, predictions: Predictions, clip: float) -> Plan:
    def probabilities(name: str) -> np.ndarray:
        given = predictions.get(name)
        return np.ones_like(propensity) if given is None else np.maximum(given, clip)

    propensity = np.maximum(predictions["propensity"], clip)
    given, observed, settings = map(probabilities, ("given_mediators", "observed", "settings"))
    outcome = np.nan_to_num(data.outcome)
    ends = data.two_values
    arms = range(len(data.levels))
    regressions = {}
    targets = []
    for a in arms:
        first = f"outcome (arm {a + 1})"
        means = predictions["outcome"][..., a]
        regressions[first] = MeanRegression("mediators", data.members(a), means[0], outcome, ends)
        for b in arms:
            name = f"mean (arm {a + 1}, mediators of arm {b + 1})"
            nested = predictions["nested"]
            parts = data.treatment == b, nested[a, :, b], 0 * outcome, ends, first
            regressions[name] = MeanRegression("covariates", *parts, carries=True)
            weight = 1 / propensity[:, b]
            odds = given[:, b] / given[:, a]
            targets.append(Target({name: weight, first: weight * odds / observed[:, a]}))
        for k in range(len(data.controlled)):
            name = f"outcome (arm {a + 1}, value {k + 1})"
            members = data.members(a, k)
            regressions[name] = MeanRegression("covariates", members, means[1 + k], outcome, ends)
            targets.append(Target({name: 1 / (propensity[:, a] * settings[k, :, a])}))
    return Plan(regressions, targets, data.treatment + len(arms) * data.setting)
