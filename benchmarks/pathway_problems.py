"""Simulated studies with mediators or an instrument, whose truths come from potential outcomes.

Each function draws `n` rows, and returns the table with each row's part of every true effect.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression

_Drawn = tuple[pd.DataFrame, dict[str, np.ndarray]]


class Problem(NamedTuple):
    draw: Callable[[np.random.Generator, int], _Drawn]
    n: int
    options: dict[str, Any]

    def table(self, replicate: int) -> pd.DataFrame:
        return self.draw(np.random.default_rng([18, replicate]), self.n)[0]


@functools.cache
def truths(draw: Callable[[np.random.Generator, int], _Drawn]) -> dict[str, float]:
    return {k: float(v.mean()) for k, v in draw(np.random.default_rng(0), 3_000_000)[1].items()}


def _table(x: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({f"x{j + 1}": column for j, column in enumerate(x)} | columns)


def _effects(mean: Callable[[int, int], np.ndarray]) -> dict[str, np.ndarray]:
    return {"IndirectEffect": mean(1, 1) - mean(1, 0), "DirectEffect": mean(1, 0) - mean(0, 0)}


def interaction(rng: np.random.Generator, n: int) -> _Drawn:
    """A continuous mediator whose effect bends, and depends on the treatment."""
    x = rng.normal(size=(5, n))
    (to_m, to_y) = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < expit(0.6 * x[0] - 0.4 * x[1] + 0.3 * x[0] * x[2]))

    def m(a: Any) -> np.ndarray:
        return 0.7 * a + 0.5 * x[0] + 0.4 * np.sin(2 * x[1]) + to_m

    def y(a: Any, m: np.ndarray) -> np.ndarray:
        return 0.5 * a + (0.6 + 0.3 * a) * m + 0.5 * np.tanh(m) + x[0] + 0.5 * x[2] ** 2 + to_y

    return _table(x, a=a, m=m(a), y=y(a, m(a))), _effects(lambda a, b: y(a, m(b)))


def curved(rng: np.random.Generator, n: int) -> _Drawn:
    """A binary mediator, and an outcome far from any plane."""
    x = rng.uniform(-2, 2, (4, n))
    level = rng.random(n)
    noise = rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(0.5 * x[0] + 0.4 * x[1] ** 2 - 0.5))

    def m(a: Any) -> np.ndarray:
        return 1 * (level < expit(1.2 * a - 0.6 + 0.5 * x[0] - 0.4 * x[2]))

    def y(a: Any, m: np.ndarray) -> np.ndarray:
        return a * (1 + m) + m * (0.5 + 0.5 * x[0] ** 2) + x[1] ** 2 + np.cos(2 * x[2]) + noise

    effects = _effects(lambda a, b: y(a, m(b)))
    effects["ControlledDirectEffect(1)"] = y(1, np.ones(n)) - y(0, np.ones(n))
    return _table(x, a=a, m=m(a), y=y(a, m(a))), effects


def faint(rng: np.random.Generator, n: int) -> _Drawn:
    """A trial with many idle covariates, which moves its mediator only a little."""
    x = rng.normal(size=(12, n))
    (to_m, to_y) = rng.normal(size=(2, n))
    a = rng.integers(2, size=n)

    def m(a: Any) -> np.ndarray:
        return 0.2 * a + 0.5 * x[0] - 0.3 * x[1] + to_m

    def y(a: Any, m: np.ndarray) -> np.ndarray:
        return 0.2 * a + 0.3 * m + 0.6 * x[0] + 0.3 * x[2] + to_y

    return _table(x, a=a, m=m(a), y=y(a, m(a))), _effects(lambda a, b: y(a, m(b)))


def two_mediators(rng: np.random.Generator, n: int) -> _Drawn:
    """One mediator moves the other. The outcome is binary, and missing by the mediators."""
    x = rng.normal(size=(6, n))
    noise = rng.standard_t(6, n)
    level = rng.random(n)
    x[5] = x[5] > 0
    a = 1 * (rng.random(n) < expit(-0.3 + 0.5 * x[0] + 0.6 * x[5] - 0.4 * np.abs(x[1])))

    def m(a: Any) -> tuple[np.ndarray, np.ndarray]:
        first = 1 * (level < expit(0.9 * a - 0.4 + 0.5 * x[1]))
        return first, 0.4 * a + 0.6 * first + 0.4 * x[0] * x[5] + noise

    def risk(a: Any, m: np.ndarray, m2: np.ndarray) -> np.ndarray:
        return expit(-1.2 + 0.4 * a + 0.7 * m + 0.5 * m2 + 0.6 * x[0] - 0.4 * x[2] * m)

    seen = m(a)
    y = np.where(rng.random(n) < expit(2 - 0.5 * seen[1]), rng.random(n) < risk(a, *seen), np.nan)
    return _table(x, a=a, m=seen[0], m2=seen[1], y=y), _effects(lambda a, b: risk(a, *m(b)))


def _offered(
    x: np.ndarray, z: np.ndarray, takes: Callable[[Any], np.ndarray], y: Callable[[Any], np.ndarray]
) -> _Drawn:
    complies = takes(1) > takes(0)
    a = 1 * takes(z)
    effects = {"LATE": (y(1) - y(0))[complies], "ComplierMean(1)": y(1)[complies]}
    return _table(x, z=1 * z, a=a, y=y(a)), effects


def two_sided(rng: np.random.Generator, n: int) -> _Drawn:
    """Those who gain most take the treatment first."""
    x = rng.normal(size=(5, n))
    (hidden, noise) = rng.normal(size=(2, n))
    z = rng.random(n) < expit(0.7 * x[0] - 0.5 * x[1] + 0.3 * x[0] * x[2])

    def y(a: Any) -> np.ndarray:
        return a * (1 + 0.5 * x[0] + 0.4 * hidden) + x[0] + np.sin(2 * x[1]) + hidden + 0.7 * noise

    return _offered(x, z, lambda z: 1.3 * z - 0.7 + 0.4 * x[0] + 0.3 * x[2] + hidden > 0, y)


def bowl(rng: np.random.Generator, n: int) -> _Drawn:
    """An outcome far from any plane, along what also decides the instrument."""
    x = rng.uniform(-2, 2, (4, n))
    (hidden, noise) = rng.normal(size=(2, n))
    z = rng.random(n) < expit(0.5 * x[0] ** 2 - 0.7 + 0.5 * x[1])

    def y(a: Any) -> np.ndarray:
        return a * (1 + 0.3 * x[1] ** 2) + x[0] ** 2 + np.cos(2 * x[2]) + x[1] + hidden + noise

    return _offered(x, z, lambda z: 1.5 * z - 0.8 + 0.3 * x[1] + hidden > 0, y)


def one_sided(rng: np.random.Generator, n: int) -> _Drawn:
    """Only the eligible can take part. They are richer, and the outcome is binary."""
    x = rng.normal(size=(8, n))
    hidden = rng.normal(size=n)
    level = rng.random(n)
    x[0], x[7] = np.exp(0.6 * x[0]), x[7] > 0.5
    z = rng.random(n) < expit(-0.6 + 1.3 * np.log(x[0]) + 0.5 * x[7] - 0.3 * x[1] ** 2 + 0.3 * x[2])

    def y(a: Any) -> np.ndarray:
        return 1 * (level < expit(-1.5 + 0.8 * a + 0.7 * x[0] + 0.5 * x[1] * x[7] + 0.8 * hidden))

    return _offered(x, z, lambda z: z * (0.3 * x[0] + 0.4 * x[3] + hidden > 0), y)


def _weak(push: float, rng: np.random.Generator, n: int) -> _Drawn:
    x = rng.normal(size=(3, n))
    (hidden, noise) = rng.normal(size=(2, n))
    z = rng.random(n) < expit(0.5 * x[0])
    a = 1 * (push * z + 0.3 * x[0] + hidden > 0)
    y = a + x[0] + 0.5 * x[1] ** 2 + 2 * hidden + 0.5 * noise
    return _table(x, z=1 * z, a=a, y=y), {"LATE": np.ones(1)}


_LINEAR = {"outcome_learner": LinearRegression()}
MEDIATION = {
    "interaction": Problem(interaction, 1000, {"mediators": "m"}),
    "wrong outcome model": Problem(curved, 1500, {"mediators": "m"} | _LINEAR),
    "faint": Problem(faint, 600, {"mediators": "m"}),
    "two mediators (set aside)": Problem(two_mediators, 1500, {"mediators": ["m", "m2"]}),
}
INSTRUMENT = {
    "two-sided": Problem(two_sided, 1500, {}),
    "wrong outcome model": Problem(bowl, 1500, _LINEAR),
    "one-sided (set aside)": Problem(one_sided, 1500, {}),
    "weak": Problem(functools.partial(_weak, 0.1), 600, {}),
    "useless": Problem(functools.partial(_weak, 0.0), 600, {}),
}
