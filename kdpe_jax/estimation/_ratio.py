"""Inference on a ratio that stays valid however near to 0 its denominator is."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from ._estimate import Estimate

# Past this F of a denominator, a 5% test by the usual interval errs under 10% of the time.
STRONG_F = 16.4


class Ratio(NamedTuple):
    """From the joint estimate of a numerator and a denominator.

    A value r is tested by whether numerator - r denominator is 0, which divides by nothing. The
    values that pass are Fieller's (1954) set, or for an instrument Anderson and Rubin's (1949).
    """

    parts: Estimate

    @property
    def strength(self) -> float:
        """How many standard errors the denominator is from 0."""
        return float(abs(self.parts.value[1]) / max(self.parts.se[1], 1e-300))

    def p_values(self, ratios: np.ndarray) -> np.ndarray:
        loadings = np.column_stack([np.ones_like(ratios), -ratios])
        variances = np.einsum("ij,jk,ik->i", loadings, self.parts.covariance, loadings)
        statistics = np.abs(loadings @ self.parts.value) / np.sqrt(np.maximum(variances, 1e-300))
        return 2 * stats.t.sf(statistics, self.parts._least_freedom)

    def pieces(self) -> list[tuple[float, float]]:
        """An interval, two rays or the whole line."""
        value = self.parts.value
        covariance = self.parts.covariance
        # With N and D the parts and t the critical value, r passes if
        # (N - r D)^2 <= t^2 Var(N - r D), which is a r^2 - 2 b r + c <= 0.
        quadratic = np.outer(value, value) - np.max(self.parts._multiple) ** 2 * covariance
        a = quadratic[1, 1]
        b = quadratic[0, 1]
        c = quadratic[0, 0]
        spread = math.sqrt(max(b * b - a * c, 0))
        if not (a > 0 or (a < 0 and spread > 0)):
            return [(-math.inf, math.inf)]
        low, high = sorted(float((b + side * spread) / a) for side in (-1, 1))
        return [(low, high)] if a > 0 else [(-math.inf, low), (high, math.inf)]

    def in_words(self) -> str:
        return set_in_words(self.pieces())


def set_in_words(pieces: list[tuple[float, float]]) -> str:
    def number(end: float) -> str:
        return f"{end:,.0f}" if abs(end) >= 1000 else f"{end:.3g}"

    def piece(low: float, high: float) -> str:
        if math.isinf(low):
            return "every number" if math.isinf(high) else f"at most {number(high)}"
        return f"at least {number(low)}" if math.isinf(high) else f"{number(low)} to {number(high)}"

    return " or ".join(piece(*ends) for ends in pieces) or "no number, for the instruments disagree"
