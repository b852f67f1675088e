"""The usual estimators of a policy's mean, from the same predictions. They run in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...estimation import Answer, fluctuated
from ...inference import Estimand, gram_inverse, on_log_scale
from ...nuisance import assign_folds, ridge
from ._data import History
from ._sequences import Sequences
from ._steps import Readout, Step, steps_of

_FOLDS = 5
_LANDMARKS = 32
_PENALTIES = np.logspace(-1, 7, 17)


class Sequence(NamedTuple):
    """One course by one end. The people's `masses` sum to 1."""

    data: History
    regime: int
    steps: list[Step]
    masses: np.ndarray
    readout: Readout

    def one_step(self, means: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These regressions' plug-in, and the mean and the terms of its influence function."""
        value, spread = self.readout.read(self.masses, means[0][1:])
        later = [*(one[1] for one in means[1:]), 0.0]
        residuals = sum(
            step.weights * (step.response(after) - now[0])
            for step, now, after in zip(self.steps, means, later, strict=True)
        )
        terms = self.readout.loadings(self.masses)[0].T * self.masses * residuals
        correction = terms.sum(axis=1)
        return value, correction, spread + terms - correction[:, None] * self.masses

    def weighted(self, weights: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares on the basis, with the errors that known weights would give."""
        basis = self.readout.basis[0]
        weights = weights * self.masses
        if not weights.any():
            return np.full(basis.shape[1], np.nan), np.full(basis.T.shape, np.nan)
        solved = gram_inverse(basis.T * weights @ basis) @ (basis.T * weights)
        return solved @ outcome, solved * (outcome - basis @ (solved @ outcome))


Found = tuple[np.ndarray, np.ndarray]


def _plug_in(sequence: Sequence) -> Found:
    value, _, terms = sequence.one_step([step.means for step in sequence.steps])
    return value, terms


def _aipw(sequence: Sequence) -> Found:
    value, correction, terms = sequence.one_step([step.means for step in sequence.steps])
    return value + correction, terms


def _sdr(sequence: Sequence) -> Found:
    """Each regression is corrected towards a response that is itself doubly robust.

    So it is enough that in each period, either the weights or the regression is right.
    """
    means = []
    later = 0.0
    for t, step in reversed(list(enumerate(sequence.steps))):
        response = step.response(later)
        corrected = step.means
        if t < len(sequence.steps) - 1:
            corrected = corrected + _correction(sequence, t, response - step.means[0], step.seen)
        later = corrected[1] + step.ratios[0] * step.seen * (response - corrected[0])
        means.insert(0, corrected)
    value, correction, terms = sequence.one_step(means)
    return value + correction, terms


def _correction(sequence: Sequence, t: int, residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A cross-fitted ridge regression on the history, the treatment and a Gaussian kernel."""
    data = sequence.data
    blocks = data.blocks(t, [sequence.regime])
    masses = np.tile(sequence.masses * data.at_risk(t), 2)
    linear = data.with_treatment(t, data.stand_ins(t), blocks).standardised(masses)
    landmarks = linear[np.random.default_rng(0).choice(np.flatnonzero(masses), _LANDMARKS)]
    radial = np.exp(-cdist(linear, landmarks, "sqeuclidean") / (2 * linear.shape[1]))
    design = np.hstack([linear, radial]).reshape(2, data.rows, -1)
    found = np.zeros(blocks.shape)
    known = seen & data.agrees(t, sequence.regime) & (data.weights > 0)
    fold = assign_folds(known, data.units, _FOLDS, np.random.default_rng(0))
    for k in range(_FOLDS):
        if (train := known & (fold != k)).sum() > 1:
            weights = data.weights[train] / data.weights[train].mean()
            model = ridge(design[0, train], residuals[train, None], weights, _PENALTIES)
            found[:, fold == k] = model.predict(design[:, fold == k])[..., 0]
    return found


def _tmle(sequence: Sequence) -> Found:
    """Each regression in turn is moved along the basis, by a weighted likelihood."""
    means = []
    later = 0.0
    basis = sequence.readout.basis
    for step in reversed(sequence.steps):
        response = step.response(later)
        weights = step.weights * sequence.masses
        moved = fluctuated(step.means, basis, response, weights, sequence.data.two_values)
        later = moved[1]
        means.insert(0, moved)
    value, _, terms = sequence.one_step(means)
    return value, terms


def _ipw(sequence: Sequence) -> Found:
    return _by_weights(sequence, [step.weights for step in sequence.steps])


def _unadjusted(sequence: Sequence) -> Found:
    """The followers' own outcomes: with the weights that no covariates would give."""
    data = sequence.data
    steps = enumerate(sequence.steps)
    factors = [step.seen * _marginal_ratio(data, t, sequence.regime) for t, step in steps]
    return _by_weights(sequence, list(np.cumprod(factors, axis=0)))


def _marginal_ratio(data: History, t: int, regime: int) -> np.ndarray:
    if regime == len(data.policies):
        return np.ones(data.rows)
    masses = data.weights * data.at_risk(t)
    (seen, given) = data.blocks(t, [regime])
    if levels := data.choices[t]:
        rules = data.rules[t, regime, :, : len(levels)]
        if not np.ptp(rules, axis=1).any():
            return data.agrees(t, regime) * 1.0
        shares = np.bincount(seen.astype(int), masses, len(levels))
        return (rules == seen[:, None]) @ shares / np.maximum(shares[seen.astype(int)], 1e-300)
    edges = np.unique(np.quantile(seen[masses > 0], np.linspace(0, 1, 21)[1:-1]))
    bins = np.searchsorted(edges, [seen, given])
    before, after = (np.bincount(row, masses, len(edges) + 1) for row in bins)
    return (after / np.maximum(before, 1e-300))[bins[0]] * (masses > 0)


def _by_weights(sequence: Sequence, weights: list[np.ndarray]) -> Found:
    """Under events, each period's weighted hazards are multiplied out, as in Aalen-Johansen."""
    if not sequence.data.horizons:
        return sequence.weighted(weights[-1], sequence.steps[-1].settled)
    value = np.zeros(1)
    terms = np.zeros((1, sequence.data.rows))
    for step, weight in zip(reversed(sequence.steps), reversed(weights), strict=True):
        going = sequence.weighted(weight, step.goes_on * 1.0)[0]
        value, own = sequence.weighted(weight, step.response(value[0]))
        terms = own + going * terms
    return value, terms


COMPARATORS: dict[str, Callable[[Sequence], Found]] = {
    "sdr": _sdr,
    "tmle": _tmle,
    "aipw": _aipw,
    "plug-in": _plug_in,
    "ipw": _ipw,
    "unadjusted": _unadjusted,
}


def answers_of(
    method: str, study: Sequences, estimands: list[Estimand], clip: float
) -> list[Answer]:
    """Only the sequences that the estimands use are estimated, by any method but the plug-in."""
    numbers = np.zeros(study.count)
    contributions = np.zeros((study.count, study.data.rows))

    def estimate(method: str, regime: int, end: int) -> None:
        steps = steps_of(study.data, study.predictions, regime, end, clip)
        place = study.places[regime, end]
        sequence = Sequence(study.data, regime, steps, study.masses, study.readouts[regime])
        numbers[place], contributions[place] = COMPARATORS[method](sequence)

    for key in study.places:
        estimate("plug-in", *key)
    for key in {key for e in estimands for key in study.used(study.slopes(e, numbers)[1])}:
        estimate(method, *key)
    answers = []
    for estimand in estimands:
        value, slopes = study.slopes(estimand, numbers)
        value = np.where(on_log_scale(estimand) & (value <= 0), np.nan, value).reshape(1)
        needed = slopes[0] != 0
        terms = slopes[:, needed] @ contributions[needed]
        answers.append(Answer(value, terms, slopes @ study.allowance))
    return answers
