"""A confidence set for a slope that stays valid however weak the instruments are."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ...estimation import Estimate, set_in_words
from ...inference import gram_inverse

_ANGLES = np.linspace(-math.pi / 2, math.pi / 2, 241)


class AndersonRubin(NamedTuple):
    """Of one `term`'s slope, from the joint estimate of `LinearMoments.reduced`.

    Slopes b are tested by whether the instruments' products with outcome - b . treatments are all
    0, which divides by nothing (Anderson and Rubin, 1949; Stock and Wright, 2000). A value of one
    slope passes if it does with some values of the others, so with several the set is conservative.
    `centre` and `scale` are the usual estimate and its standard error, about which it is sought.
    """

    reduced: Estimate
    term: int
    centre: float
    scale: float

    @property
    def _instruments(self) -> int:
        return len(self.reduced.value)

    def _statistic(self, mix: np.ndarray) -> float:
        """Wald's, for a `mix` of the outcome and the treatments. Its scale does not matter."""
        shape = self.reduced.value.shape
        covariance = np.einsum("iajb,a,b->ij", self.reduced.covariance.reshape(2 * shape), mix, mix)
        products = self.reduced.value @ mix
        return float(products @ gram_inverse(covariance) @ products)

    def _least(self, of_outcome: float, of_term: float) -> float:
        """Over the other treatments' parts in the mix."""
        value = self.reduced.value
        mix = np.zeros(value.shape[1])
        mix[[0, 1 + self.term]] = of_outcome, of_term
        others = np.delete(np.eye(len(mix)), [0, 1 + self.term], axis=1)
        if not others.size:
            return self._statistic(mix)
        # The search is in units of the errors, from the least squares of the products.
        errors = self.reduced.se
        mix = mix / np.linalg.norm(errors * mix)
        others = others / np.linalg.norm(errors @ others, axis=0)
        scaled = value / np.linalg.norm(errors, axis=1, keepdims=True)
        start = np.linalg.lstsq(scaled @ others, -scaled @ mix, rcond=None)[0]
        return optimize.minimize(lambda parts: self._statistic(mix + others @ parts), start).fun

    def _at(self, angle: float) -> float:
        """The slope is centre + scale tan(angle), so that the ends of the line are points too."""
        cosine = math.cos(angle)
        return self._least(cosine, -self.centre * cosine - self.scale * math.sin(angle))

    def _p_value(self, statistic: float, fitted: int = 0) -> float:
        return float(self.reduced._wald_tail(statistic, self._instruments - fitted))

    @property
    def first_stage_f(self) -> float:
        """Of the term, beyond what the instruments do to the others (Sanderson and Windmeijer)."""
        treatments = self.reduced.value.shape[1] - 1
        return self._least(0, 1) / (self._instruments - treatments + 1)

    def agreement(self) -> float:
        """The p-value of Hansen's J, which is the least statistic. With no spare instrument, 1."""
        treatments = self.reduced.value.shape[1] - 1
        if self._instruments == treatments:
            return 1.0
        coarse = _ANGLES[::10]
        best = min(coarse, key=self._at)
        step = coarse[1] - coarse[0]
        found: Any = optimize.minimize_scalar(self._at, bounds=(best - step, best + step))
        return self._p_value(found.fun, fitted=treatments)

    def p_values(self, slopes: np.ndarray) -> np.ndarray:
        return np.array([self._p_value(self._least(1, -slope)) for slope in slopes])

    def pieces(self) -> list[tuple[float, float]]:
        """Intervals, whose ends may be infinite. With spare instruments there may be none."""

        def margin(angle: float) -> float:
            return self._p_value(self._at(angle)) - (1 - self.reduced.level)

        passes = {angle: margin(angle) > 0 for angle in _ANGLES}
        crossings = [
            optimize.brentq(margin, left, right)
            for left, right in itertools.pairwise(_ANGLES)
            if passes[left] != passes[right]
        ]
        ends = (self.centre + self.scale * np.tan(np.array(crossings, float))).tolist()
        ends = [-math.inf] * passes[_ANGLES[0]] + ends + [math.inf] * passes[_ANGLES[-1]]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def in_words(self) -> str:
        return set_in_words(self.pieces())
