"""The regressions of a mediation study.

E[Y(a, M(b))] is the outcome's mean in arm a given the mediators and covariates, regressed on the
covariates in arm b, and averaged. By Bayes' rule, the ratio of the mediators' densities in the two
arms is one of the treatment's odds with and without them.
"""

import functools

import numpy as np

from ...estimation import Plan
from ...models import MeanRegression, Target
from ...nuisance import Predictions
from ._data import Pathway


def place_of(data: Pathway, target: int) -> tuple[int, int]:
    """A target's arm, and its arm of the mediators or, past the last, its controlled value."""
    return divmod(target, len(data.levels) + len(data.controlled))


def plan_of(data: Pathway, predictions: Predictions, clip: float) -> Plan:
    """The Riesz representers are those of Tchetgen Tchetgen and Shpitser (2012)."""
    xp = data.xp
    propensity = xp.maximum(predictions["propensity"], clip)
    given_mediators = xp.maximum(predictions["given_mediators"], clip)
    settings = xp.maximum(predictions["settings"], clip)
    observed = xp.maximum(predictions.arrays.get("observed", xp.ones_like(propensity)), clip)
    of_outcome = functools.partial(
        MeanRegression,
        predicts="outcome",
        observed=xp.nan_to_num(data.outcome),
        two_values=data.two_values,
    )
    arms = range(len(data.levels))
    in_arm = [data.treatment == arm for arm in arms]
    regressions = {}
    targets = []
    for a in arms:
        first = f"outcome (arm {a + 1})"
        means = predictions["outcome"][..., a]
        regressions[first] = of_outcome(
            frame="mediators", records=data.members(a), initial=means[0]
        )
        for b in arms:
            name = f"mean (arm {a + 1}, mediators of arm {b + 1})"
            regressions[name] = MeanRegression(
                predicts=first,
                frame="covariates",
                records=in_arm[b],
                initial=predictions["nested"][a, :, b],
                observed=np.zeros(data.rows),
                two_values=data.two_values,
                source=first,
                carries=True,
            )
            weight = 1 / propensity[:, b]
            odds = given_mediators[:, b] / given_mediators[:, a]
            riesz = {name: weight, first: weight * odds / observed[:, a]}
            targets.append(Target(riesz, is_crossed=a != b))
        for k in range(len(data.controlled)):
            name = f"outcome (arm {a + 1}, value {k + 1})"
            members = data.members(a, k)
            regressions[name] = of_outcome(
                frame="covariates", records=members, initial=means[1 + k]
            )
            targets.append(Target({name: 1 / (propensity[:, a] * settings[k, :, a])}))
    return regressions, targets
