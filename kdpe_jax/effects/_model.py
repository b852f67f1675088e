"""The effect as a function of covariates: its average, plus a stack of centred regressions."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ._candidates import Candidate, Smooth, network, smooth, sparse
from ._sample import FOLDS, Sample
from ._scores import Question, Scores

_DRAWS = 8000
# The prior of the stack's weights: Dirichlet's law, or as often as not no variation at all.
_CONCENTRATION = 0.3
_CONSTANT_CONCENTRATION = 0.6
# Scores have heavy tails, so the stack counts two rows as one.
_TEMPER = 2
# The share of the Gaussian process's variance that stands for what all candidates may have missed.
_UNSEEN = 0.25


class Centred(NamedTuple):
    candidate: Candidate
    mean: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.candidate(x) - self.mean


class EffectModel(NamedTuple):
    """Each fold's `candidates` were fitted to the scores of the other folds.

    Attributes:
        students: Fitted to the learners' own effects, if those are in the stack. Their mean is one
            more candidate, and the last of the `weights`.
        fold_averages: Of the other folds' scores.
        fold_weights: For each fold, the stack of its candidates that the other folds would choose.
    """

    candidates: list[list[Centred]]
    students: list[Centred]
    weights: np.ndarray
    average: float
    fold_weights: np.ndarray
    fold_averages: np.ndarray

    def _departures(self, x: np.ndarray) -> np.ndarray:
        """From the average, as folds by candidates by rows."""
        shared = [np.mean([one(x) for one in self.students], axis=0)] if self.students else []
        return np.array([[*(one(x) for one in own), *shared] for own in self.candidates])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.average + self.weights @ self._departures(x).mean(axis=0)

    def without(self, fold: int, x: np.ndarray) -> np.ndarray:
        """The effect as learned from the other folds' scores."""
        departures = np.array([one(x) for one in self.candidates[fold]])
        return self.fold_averages[fold] + self.fold_weights[fold] @ departures

    def with_variance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effect, and the mean square error of its departure from the average.

        That is the jackknife's variance over folds, plus the candidates' variance about the stack,
        which stands for its bias, plus a part for what they may all have smoothed away.
        """
        departures = self._departures(x)
        candidates = departures.mean(axis=0)
        stacked = self.weights @ candidates
        sampling = (FOLDS - 1) * (self.weights @ departures).var(axis=0)
        disagreement = self.weights @ candidates**2 - stacked**2
        process = self.candidates[0][0].candidate
        assert isinstance(process, Smooth)
        return self.average + stacked, sampling + disagreement + _UNSEEN * process.variance(x)


class Learned(NamedTuple):
    """The `model`, and its effect at each row of the sample with that row's fold `held_out`."""

    model: EffectModel
    held_out: np.ndarray


def learned(question: Question, scores: Scores, precision: np.ndarray) -> Learned:
    sample = question.sample
    x = question.x
    weights = sample.weights * precision
    size = sample.effective_size(scores.values)
    reference = sample.reference

    def centred(candidate: Candidate) -> Centred:
        mean = np.average(candidate(x[reference]), weights=sample.weights[reference])
        return Centred(candidate, float(mean))

    def candidates_for(fold: int) -> list[Centred]:
        train = sample.folds != fold
        rows = x[train], scores.values[train], weights[train]
        fitted = smooth(*rows, size * train.mean()), sparse(*rows), network(*rows, is_noisy=True)
        return list(map(centred, fitted))

    def students() -> list[Centred]:
        if not question.may_use_learned:
            return []
        rows = x, scores.borrowed, sample.weights
        return [centred(sparse(*rows)), centred(network(*rows, is_noisy=False))]

    with ThreadPoolExecutor(min(question.jobs, FOLDS)) as pool:
        taught = pool.submit(students)
        candidates = list(pool.map(candidates_for, range(FOLDS)))

    own = np.zeros((len(candidates[0]), len(x)))
    for fold, fitted in enumerate(candidates):
        own[:, sample.folds == fold] = [one(x[sample.folds == fold]) for one in fitted]
    every = own
    if question.may_use_learned:
        every = np.vstack([own, scores.learned])

    def stack(departures: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return stacked(departures[:, rows], scores.values[rows], weights[rows], size * rows.mean())

    others = [sample.folds != fold for fold in range(FOLDS)]
    by_fold = np.array([stack(every, rows) for rows in others])
    held_out = np.sum(by_fold[sample.folds].T * every, axis=0)
    model = EffectModel(
        candidates=candidates,
        students=taught.result(),
        weights=stack(every, np.ones(len(x), bool)),
        average=float(sample.weights @ scores.values),
        fold_weights=np.array([stack(own, rows) for rows in others]),
        fold_averages=np.array([_mean(scores.values, sample, rows) for rows in others]),
    )
    return Learned(model, model.average + held_out - sample.weights @ held_out)


def _mean(values: np.ndarray, sample: Sample, rows: np.ndarray) -> float:
    return float(np.average(values[rows], weights=sample.weights[rows]))


def stacked(
    departures: np.ndarray, scores: np.ndarray, weights: np.ndarray, size: float
) -> np.ndarray:
    """The posterior mean of the candidates' weights. What they lack of 1 goes to a constant.

    The weights of least squares would be as noisy as the scores. The likelihood is the normal one
    with its variance profiled out, and the mean is taken over fixed draws from the prior.
    """
    prior = [*[_CONCENTRATION] * len(departures), _CONSTANT_CONCENTRATION]
    draws = np.random.default_rng(0).dirichlet(prior, _DRAWS)[:, :-1]
    draws = np.vstack([np.zeros(len(departures)), draws])
    covariance = np.cov(np.vstack([departures, scores]), aweights=weights, ddof=0)
    residuals = np.column_stack([draws, -np.ones(len(draws))])
    losses = np.maximum(np.sum(residuals @ covariance * residuals, axis=1), 1e-300)
    logits = -size / 2 * np.log(losses) / _TEMPER
    logits[0] += np.log(_DRAWS)
    return softmax(logits) @ draws
