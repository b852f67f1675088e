"""The estimators that only policies have, from the same predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._support import evenly, totals
from ...inference import gram_inverse
from ...models import MeansModel, Numbers, comparator_of
from ...nuisance import Predictions, assign_folds, leave_one_out, ridge
from ...problems import Comparator
from ._data import History
from ._plan import sequences_of
from ._steps import Step, steps_of

# Of the ridge regression in the sequentially doubly robust estimator.
_FOLDS = 5
_LANDMARKS = 32
_PENALTIES = np.logspace(-1, 7, 17)


class Sequence(NamedTuple):
    """One regime by one end: the `model`'s target at this `position`."""

    data: History
    regime: int
    steps: list[Step]
    model: MeansModel
    position: int

    def weighted(self, weights: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares on the basis B: beta = (B' W B)^-1 B' W y.

        Also the influence values over n if W were known, (B' W B)^-1 B_i W_i (y_i - B_i beta).
        """
        basis = self.model.targets[self.position].basis[0]
        weights = weights * self.model.weights
        solved = gram_inverse(basis.T * weights @ basis) @ (basis.T * weights)
        coefficients = solved @ outcome
        terms = solved * (outcome - basis @ coefficients)
        return self.data.xp.where(weights.any(), coefficients, np.nan), terms


def policy_comparators(
    data: History, predictions: Predictions, clip: float
) -> dict[str, Comparator]:
    def of(estimator: Callable[[Sequence], Numbers]) -> Comparator:
        def of_target(model: MeansModel, position: int) -> Numbers:
            regime, end = sequences_of(data)[position]
            steps = steps_of(data, predictions, regime, end, clip=clip)
            return estimator(Sequence(data, regime, steps, model, position))

        return comparator_of(of_target)

    return {"sdr": of(_sdr), "ipw": of(_ipw), "unadjusted": of(_unadjusted)}


def _sdr(sequence: Sequence) -> Numbers:
    """The sequentially doubly robust estimator: each regression has a doubly robust response.

    With m a period's regression, r its ratio and Z its response, that of the period before is
    m(policy's treatment) + r (Z - m(treatment received)).

    So it is enough that in each period, either the weights or the regression is right (Luedtke,
    Sofrygin, van der Laan and Carone, 2017).
    """
    names = list(sequence.model.targets[sequence.position].riesz)
    means = {}
    later = 0.0
    for t, step in reversed(list(enumerate(sequence.steps))):
        response = step.response(later)
        corrected = step.means
        if t < len(sequence.steps) - 1:
            corrected = corrected + _correction(sequence, t, response - step.means[0], step.seen)
        later = corrected[1] + step.ratios[0] * step.seen * (response - corrected[0])
        means[names[t]] = corrected
    numbers = sequence.model.numbers_at(sequence.position, means)
    return numbers._replace(value=numbers.value + numbers.residuals.sum(axis=1))


def _correction(sequence: Sequence, t: int, residuals: np.ndarray, seen: np.ndarray) -> Any:
    """A cross-fitted ridge regression on the history, the treatment and a Gaussian kernel."""
    data = sequence.data
    blocks = data.blocks(t, [sequence.regime])
    xp = data.xp
    masses = xp.tile(sequence.model.weights * data.at_risk(t), 2)
    linear = data.with_treatment(t, data.stand_ins(t), blocks).standardised(masses)
    if xp is np:
        landmarks = linear[np.random.default_rng(0).choice(np.flatnonzero(masses), _LANDMARKS)]
    else:
        landmarks = linear[(evenly(_LANDMARKS) * data.count).astype(int)]
    squares = (linear**2).sum(1)[:, None] - 2 * linear @ landmarks.T + (landmarks**2).sum(1)
    radial = xp.exp(-squares / (2 * linear.shape[1]))
    design = xp.hstack([linear, radial]).reshape(2, data.rows, -1)
    known = seen & data.agrees(t, sequence.regime) & (data.weights > 0)
    if xp is not np:
        queries = design.swapaxes(0, 1)
        return leave_one_out(design[0], queries, residuals[:, None], 1.0 * known)[..., 0].T
    found = np.zeros(blocks.shape)
    fold = assign_folds(known, data.units, _FOLDS, np.random.default_rng(0))
    for k in range(_FOLDS):
        if (train := known & (fold != k)).sum() > 1:
            weights = data.weights[train] / data.weights[train].mean()
            model = ridge(design[0, train], residuals[train, None], weights, _PENALTIES)
            found[:, fold == k] = model.predict(design[:, fold == k])[..., 0]
    return found


def _ipw(sequence: Sequence) -> Numbers:
    emphasis = sequence.model.targets[sequence.position].emphasis
    own = 1 if emphasis is None else emphasis[0]
    return _by_weights(sequence, [own * step.weights for step in sequence.steps])


def _unadjusted(sequence: Sequence) -> Numbers:
    """The followers' own outcomes: with the weights that no covariates would give."""
    data = sequence.data
    factors = [
        step.seen * _marginal_ratio(data, t, sequence.regime)
        for t, step in enumerate(sequence.steps)
    ]
    return _by_weights(sequence, list(data.xp.cumprod(data.xp.array(factors), axis=0)))


def _marginal_ratio(data: History, t: int, regime: int) -> np.ndarray:
    """The marginal law of the policy's treatment over that of the one received, at the latter.

    Doses are counted in twenty bins. A rule that ignores the treatment received gives an indicator.
    """
    if regime == len(data.policies):
        return np.ones(data.rows)
    xp = data.xp
    masses = data.weights * data.at_risk(t)
    seen, given = data.blocks(t, [regime])
    if levels := data.choices[t]:
        if not data.reads_received(t, regime):
            return data.agrees(t, regime) * 1.0
        rules = data.rules[t, regime, :, : len(levels)]
        shares = totals(seen.astype(int), masses, len(levels))
        return (rules == seen[:, None]) @ shares / xp.maximum(shares[seen.astype(int)], 1e-300)
    edges = xp.nanquantile(xp.where(masses > 0, seen, np.nan), np.linspace(0, 1, 21)[1:-1])
    seen_bins = xp.searchsorted(edges, seen)
    before = totals(seen_bins, masses, len(edges) + 1)
    after = totals(xp.searchsorted(edges, given), masses, len(edges) + 1)
    return (after / xp.maximum(before, 1e-300))[seen_bins] * (masses > 0)


def _by_weights(sequence: Sequence, weights: list[np.ndarray]) -> Numbers:
    """Hajek's weighted mean. Under events, weighted hazards are multiplied out (Aalen-Johansen).

    The risk from period t on is R_t = h_t + s_t R_{t+1}, where s_t is the share who go on. So its
    influence is that of period t's own mean, plus s_t times that of R_{t+1}.
    """
    if not sequence.data.horizons:
        value, terms = sequence.weighted(weights[-1], sequence.steps[-1].settled)
        return Numbers(value, covariates=0 * terms, residuals=terms)
    value = np.zeros(1)
    terms = np.zeros((1, sequence.data.rows))
    for step, weight in zip(reversed(sequence.steps), reversed(weights), strict=True):
        going_on, _ = sequence.weighted(weight, step.goes_on * 1.0)
        value, own = sequence.weighted(weight, step.response(value[0]))
        terms = own + going_on * terms
    return Numbers(value, covariates=0 * terms, residuals=terms)
