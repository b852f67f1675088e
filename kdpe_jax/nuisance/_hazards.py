"""The candidates for a hazard. Their rows are a person's periods, one after another.

The columns are the covariates, then a step for each period after the first, then the arm's
indicators.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from .._support import LARGE_ROWS
from . import _bases
from ._boosting import boosting_name
from ._ridge import ridge
from ._super_learner import PENALTIES, ByArm, default_boosting, default_networks
from ._task import Estimator

_MOST_STEPS = 30
# An arm's own baseline is drawn to the common one as if by this many events a period.
_POOLED_EVENTS = 4.0


class ProportionalHazards(BaseEstimator):
    """A ridge-penalised Cox model for grouped times, on an expansion of the columns.

    The probability h of an event in period t has log(-log(1 - h)) = a_t + x . b (Prentice and
    Gloeckler, 1978), and each arm's a_t is shrunk towards a common baseline.

    A person's periods share one row of the design, so the cost is that of the people. The basis
    and the penalty are chosen on the martingale residuals of the model with no covariates. With
    `varying`, each main term's slope may also drift with time.
    """

    def __init__(
        self,
        basis: Callable[[np.ndarray, np.ndarray], _bases.Expansion],
        periods: int,
        indicators: int,
        varying: bool = False,
    ) -> None:
        self.basis = basis
        self.periods = periods
        self.indicators = indicators
        self.varying = varying

    def _people(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each person's columns, and each row's person and period."""
        end = x.shape[1] - self.indicators
        steps = np.arange(end - self.periods + 1, end)
        period = x[:, steps].sum(axis=1).astype(int)
        x = np.delete(x, steps, axis=1)
        first = np.append(True, (np.diff(period) <= 0) | (x[1:] != x[:-1]).any(axis=1))
        return x[first], np.cumsum(first) - 1, period

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        x, person, period = self._people(x)
        self.classes_ = np.arange(2)
        trials = np.zeros((len(x), self.periods))
        events = np.zeros((len(x), self.periods))
        trials[person, period] = 1 if sample_weight is None else sample_weight
        events[person, period] = trials[person, period] * y
        rows, inflation = _bases.thin(events.sum(axis=1) > 0, classify=True)
        unit = inflation / (inflation * trials[rows].max(axis=1)).mean()
        x = x[rows]
        trials = trials[rows] * unit[:, None]
        events = events[rows] * unit[:, None]

        common = (events.sum(axis=0) + 0.1) / (trials.sum(axis=0) + 1)
        residual = ((events - trials * common).sum(axis=1) / unit)[:, None]
        x = np.asfortranarray(x)
        self.prepare_ = _bases.preparation(x)
        # A candidate that fits badly is given no weight by the stack.
        with np.errstate(all="ignore"):
            self.expand_ = self.basis(self.prepare_(x), residual)
            blocks = self._blocks(x)
            design = blocks[0][0]
            least_squares = ridge(design, residual, unit / unit.mean(), PENALTIES)
            # A person's information about the log hazard is about their expected events.
            events_per_person = max(float(events.sum() / len(x)), 1e-3)
            penalty = max(least_squares.penalty, 1.0) * events_per_person
            penalties = [penalty, 1e-3, _POOLED_EVENTS, 2 * penalty][: len(blocks)]
            self.offset_ = np.log(-np.log1p(-common))
            self.slopes_ = _grouped_cox(blocks, penalties, self.offset_, trials, events)
        return self

    def _blocks(self, x: np.ndarray) -> list["_Block"]:
        """The model's parts: covariates, the baseline, each arm's baseline, and any drift."""
        z = self.prepare_(x)
        flat = np.ones((1, self.periods))
        each = np.eye(self.periods)
        arms = x[:, x.shape[1] - self.indicators :]
        arms = np.column_stack([1 - arms.sum(axis=1), arms])
        blocks = [(self.expand_(z), flat), (np.ones((len(x), 1)), each), (arms, each)]
        if self.varying:
            blocks.append((z, np.linspace(-1.5, 1.5, self.periods)[None]))
        return blocks

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        x, person, period = self._people(x)
        log_hazards = _bases.in_pieces(
            lambda piece: _log_hazards(self._blocks(piece), self.slopes_), x
        )
        probability = _probability(log_hazards + self.offset_)[1][person, period]
        return np.column_stack([1 - probability, probability])


# Columns of people, and rows over the periods. Each product of one with the other has a slope.
_Block = tuple[np.ndarray, np.ndarray]


def _log_hazards(blocks: list[_Block], slopes: np.ndarray) -> np.ndarray:
    ends = np.cumsum([x.shape[1] * len(shapes) for x, shapes in blocks])
    parts = zip(blocks, np.split(slopes, ends[:-1]), strict=True)
    return np.sum([x @ part.reshape(len(shapes), -1).T @ shapes for (x, shapes), part in parts], 0)


def _probability(log_hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazard over a period, and the probability of an event in it."""
    rate = np.exp(np.clip(log_hazards, -30, 3))
    return rate, -np.expm1(-rate)


def _grouped_cox(
    blocks: list[_Block],
    penalties: list[float],
    offset: np.ndarray,
    trials: np.ndarray,
    events: np.ndarray,
) -> np.ndarray:
    """Fisher scoring for the complementary log-log model. Both tables are people by periods.

    With the rate r = exp(eta) and p = 1 - exp(-r), a cell's log-likelihood is
    events log p - (trials - events) r. Its score for eta is (events - trials p) r / p, and its
    expected information is trials r^2 (1 - p) / p. A step is halved until the loss falls.
    """
    terms = [(x, shape) for x, shapes in blocks for shape in shapes]
    penalty = np.repeat(penalties, [x.shape[1] * len(shapes) for x, shapes in blocks])
    # Few columns have a shape of their own, so those are multiplied out, one period at a time.
    main = blocks[0][0]
    rest = np.hstack([x for x, _ in terms[1:]])
    shapes = np.repeat([shape for _, shape in terms[1:]], [x.shape[1] for x, _ in terms[1:]], 0)

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        rate, probability = _probability(_log_hazards(blocks, slopes) + offset)
        misfit = np.sum((trials - events) * rate - events * np.log(probability))
        return float(misfit + penalty @ slopes**2 / 2), rate, probability

    slopes = np.zeros(len(penalty))
    value, rate, probability = loss(slopes)
    for _ in range(_MOST_STEPS):
        score = (events - trials * probability) * rate / probability
        weight = trials * rate**2 * (1 - probability) / probability
        gradient = np.append(score.sum(axis=1) @ main, ((rest.T @ score) * shapes).sum(axis=1))
        gradient -= penalty * slopes
        scaled = main * np.sqrt(weight.sum(axis=1))[:, None]
        across = main.T @ (rest * (weight @ shapes.T))
        within = sum(
            (rest.T * column) @ rest * np.outer(shape, shape)
            for column, shape in zip(weight.T, shapes.T, strict=True)
        )
        information = np.block([[scaled.T @ scaled, across], [across.T, within]])
        step = np.linalg.solve(information + np.diag(penalty), gradient)
        # The squared distance left, in standard errors.
        decrement = gradient @ step
        while (tried := loss(slopes + step))[0] > value and gradient @ step > 1e-9:
            step /= 2
        slopes = slopes + step
        value, rate, probability = tried
        if not decrement > 0.03:
            break
    return slopes


def hazard_library(people: int, periods: int, indicators: int) -> dict[str, Estimator]:
    cox = functools.partial(ProportionalHazards, periods=periods, indicators=indicators)
    main_terms: dict[str, Any] = {"proportional hazards": cox(_bases.linear)}
    flexible: dict[str, Any] = {
        "stepwise": cox(functools.partial(_bases.stepwise, indicators=indicators)),
        boosting_name(): default_boosting(people, classify=True),
        **default_networks(classify=True, indicators=indicators),
    }
    if people > LARGE_ROWS:
        return main_terms | flexible
    return {
        **main_terms,
        "splines": cox(_bases.additive),
        "radial": cox(_bases.radial),
        "time-varying": cox(_bases.linear, varying=True),
        "time-varying by arm": ByArm(
            cox(_bases.linear, indicators=0, varying=True), indicators, classify=True
        ),
        **flexible,
    }
