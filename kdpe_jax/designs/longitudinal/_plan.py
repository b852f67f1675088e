"""A study's regressions: for each regime and each end, one a period, last period first.

This is the sequential regression of Bang and Robins (2005), for the modified treatment policies of
Diaz, Williams, Hoffman and Schenck (2023). A regime is a policy, or the pairs of a dose's curve.
"""

from collections.abc import Iterator

import numpy as np

from ..._defaults import Defaults
from ...inference import dose_basis
from ...models import Cell, MeanRegression, MeansModel, Spanned, Target, TwoPointSupport
from ...nuisance import Predictions
from ._data import History
from ._doses import knots_of
from ._frames import frame_name
from ._steps import Step, means_key, steps_of


def sequences_of(data: History) -> list[tuple[int, int]]:
    """The regime and the end of each target."""
    return [(regime, end) for regime in data.regimes for end in data.ends]


def curve_target(data: History, riesz: dict[str, np.ndarray], defaults: Defaults) -> Target:
    """Its basis is at the doses received, then at each block of the curve's pairs."""
    doses = data.blocks(0, [len(data.policies)])
    basis = dose_basis(doses, knots_of(data.curve_doses, defaults))
    return Target(riesz, basis=basis, emphasis=data.dose_weights)


def policy_model(
    data: History, predictions: Predictions, *, weights: np.ndarray, clip: float, defaults: Defaults
) -> MeansModel:
    support = _support(data, predictions, defaults)
    regressions: dict[str, MeanRegression] = {}
    targets = []
    cells = []
    for regime in data.regimes:
        is_curve = regime == len(data.policies)
        steps = steps_of(data, predictions, regime, data.periods - 1, clip)
        riesz = [step.weights for step in steps]
        spanned = [_spanned(data, t, step, is_curve) for t, step in enumerate(steps)]
        for end in data.ends:
            line = dict(_line(data, predictions, regime, end, steps, spanned, support))
            regressions |= line
            in_order_of_time = dict(zip(reversed(line), riesz, strict=False))
            if is_curve:
                targets.append(curve_target(data, in_order_of_time, defaults))
                continue
            cells.append(_followers(data, riesz[: end + 1], target=len(targets)))
            targets.append(Target(in_order_of_time))
    return MeansModel.of(
        regressions,
        targets,
        weights=weights,
        sampling_weights=data.weights,
        arms=data.treatment,
        levels=len(data.levels),
        cells=cells,
        design_effect=data.design_effect,
        defaults=defaults,
        rising=len(data.ends),
    )


def _name(data: History, regime: int, end: int, t: int) -> str:
    whose = f"policy {regime + 1}" if regime < len(data.policies) else "curve"
    by = f" by {data.labels[end]}" if data.horizons else ""
    return f"period {data.labels[t]} ({whose}{by})"


def _line(
    data: History,
    predictions: Predictions,
    regime: int,
    end: int,
    steps: list[Step],
    spanned: list[tuple[Spanned, ...]],
    support: TwoPointSupport,
) -> Iterator[tuple[str, MeanRegression]]:
    for t in range(end, -1, -1):
        name = _name(data, regime, end, t)
        goes_on = steps[t].goes_on & (t < end)
        query_rows = None
        if data.is_stacked(t):
            query_rows = (1 + regime) * data.rows + np.arange(data.assigned(t, regime).size)
        regression = MeanRegression(
            # The last period's is the same under every regime.
            predicts=name if t < end else f"outcome by {end}",
            frame=frame_name(t),
            # A record that the regime could not have produced says nothing of it.
            records=steps[t].seen & data.agrees(t, regime),
            initial=predictions[means_key(regime, end)][t],
            observed=steps[t].settled,
            two_values=data.two_values,
            source=_name(data, regime, end, t + 1) if t < end else None,
            shares=goes_on,
            per_outcome=~goes_on,
            query_rows=query_rows,
            spanned=spanned[t],
            support=support,
        )
        yield name, regression


def _spanned(data: History, t: int, step: Step, is_curve: bool) -> tuple[Spanned, ...]:
    """This period's factor of the weight, then the whole product.

    So those who strayed earlier still correct the regression, through the first.
    """
    at_risk = data.at_risk(t)
    is_dose = not data.choices[t]
    now = Spanned(step.ratios, at_risk, is_shift=is_dose)
    if is_curve:
        return (now,)
    # Where the product adds nothing it is 0, which keeps every period's shapes alike.
    has_past = (at_risk & (data.weights > 0) & (step.past != 1)).any()
    return now, now._replace(weights=step.ratios * step.past * has_past)


def _support(data: History, predictions: Predictions, defaults: Defaults) -> TwoPointSupport:
    """All periods share one, since each response is a mean of the last."""
    last = data.periods - 1
    means = [predictions[means_key(regime, last)] for regime in data.regimes]
    return TwoPointSupport.of(
        data.two_values,
        seen=data.observed & (data.weights > 0),
        outcome=data.outcome,
        fitted=means[0][last, 0],
        weights=data.weights,
        predictions=data.xp.array([[one.min(), one.max()] for one in means]),
        defaults=defaults,
    )


def _followers(data: History, riesz: list[np.ndarray], *, target: int) -> Cell:
    """Those who followed a policy until their outcome by the last of these periods was known."""
    xp = data.xp
    end = len(riesz) - 1
    settled_in = xp.minimum(data.last, end)
    members = xp.array(riesz)[settled_in, xp.arange(data.rows)] > 0
    return Cell(members, outcome=xp.where(data.last <= end, data.outcome, 0.0), targets=[target])
