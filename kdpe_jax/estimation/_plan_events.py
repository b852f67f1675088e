"""What a plan's errors must allow for where few events were seen, as in `inference.few_events`."""

import numpy as np

from ..inference import imagined_events
from ..tables import Outcomes
from ._plan import Plan

# In medians of a cell's weights.
_LARGEST = 20


def plan_allowance(data: Outcomes, plan: Plan) -> np.ndarray:
    """Targets by further independent terms of their errors.

    An imagined event falls on one subject, and so moves every target by that subject's weight.
    """
    counted = data.observed & (data.weights > 0)
    outcome = data.outcome
    design_effect = data.design_effect
    ends = (np.nanmin(outcome), np.nanmax(outcome))
    terms = [np.zeros((len(plan.targets), 1))]
    for cell in np.unique(plan.cells[counted]):
        members = counted & (plan.cells == cell)
        events, usual = min((int(np.sum(outcome[members] != end)), end) for end in ends)
        counts = np.asarray(events, float), np.asarray(members.sum(), float)
        # No count among so many can vary by more than a quarter of them.
        if not (imagined := min(float(imagined_events(*counts, design_effect)), members.sum() / 4)):
            continue
        size = np.sqrt(np.mean((outcome[data.observed & (outcome != usual)] - usual) ** 2))
        weights = np.array([plan.on_outcomes(target)[members] for target in plan.targets])
        weights = np.minimum(weights, _LARGEST * np.median(weights, axis=1, keepdims=True))
        weights *= data.weights[members] / data.weights.sum()
        probabilities = weights.sum(axis=0) / weights.sum()
        root = np.transpose(np.linalg.qr((weights * np.sqrt(probabilities)).T, mode="r"))
        terms.append(np.sqrt(imagined) * design_effect * size * root)
    return np.hstack(terms)
