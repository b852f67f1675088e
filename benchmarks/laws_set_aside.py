"""The laws that no default was chosen on. They were written before the defaults were."""

import numpy as np
import pandas as pd
from scipy.special import expit

from .laws import Law, Rng, bernoulli, chained, lognormal, spread


def _directions(seed: int, count: int, columns: int) -> np.ndarray:
    """Dense unit vectors, the same in every replicate."""
    rows = np.random.default_rng(seed).normal(size=(count, columns))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def clinic(rng: Rng, n: int) -> Law:
    """A small study with good overlap, two flags and a bend."""
    x = chained(rng, n, 6, 0.3)
    x[4:] = x[4:] > 0.3
    base = x[0] + 0.6 * np.maximum(x[1], 0) ** 2 - 0.5 * x[2] + 0.8 * x[4]
    probability = expit(0.5 * x[0] + 0.4 * x[1] + 0.5 * x[4] - 0.3)
    return Law(x.T, probability, base, base + 0.8 + 0.3 * x[2])


def pilot(rng: Rng, n: int) -> Law:
    """A small study of a common event, with twelve covariates of which four matter."""
    x = chained(rng, n, 12, 0.2)
    odds = 0.8 * x[0] - 0.6 * x[3] + 0.5 * np.abs(x[6]) + 0.4 * x[9] - 0.8
    probability = expit(0.7 * x[0] - 0.4 * x[3] + 0.3 * x[7])
    return Law(x.T, probability, expit(odds), expit(odds - 0.7), bernoulli)


def questionnaire(rng: Rng, n: int) -> Law:
    """Everything is linear and overlap is good: nothing is to be gained, and much can be lost."""
    x = chained(rng, n, 15, 0.3)
    base = np.linspace(0.6, -0.3, 15) @ x
    return Law(x.T, expit(0.2 * x[:4].sum(axis=0) - 0.2), base, base + 0.5)


def ridges(rng: Rng, n: int) -> Law:
    """Four curves, each along a mixture of all sixteen covariates."""
    x = rng.normal(size=(16, n))
    u = _directions(41, 4, 16) @ x
    bent = np.logaddexp(0, 2 * u[0]) + np.sin(1.3 * u[1]) + 0.4 * u[2] ** 2
    base = bent + np.tanh(u[3])
    probability = expit(0.5 * np.minimum(bent - 1.4, 3) + 0.2 * u[3])
    return Law(x.T, probability, base, base + 1 + 0.4 * np.tanh(u[1]), spread(0.8))


def hills(rng: Rng, n: int) -> Law:
    """Two hills on a plane that lies across nine covariates. The treated live on the slopes."""
    x = rng.uniform(-1.7, 1.7, (9, n))
    u = _directions(42, 3, 9) @ x
    first = np.exp(-((u[0] - 0.5) ** 2 + (u[1] + 0.3) ** 2) / 1.5)
    second = np.exp(-((u[0] + 0.9) ** 2 + (u[2] - 0.6) ** 2) / 1.5)
    base = 3 * first - 2 * second + 0.3 * x[0]
    return Law(x.T, expit(1.8 * first - 1.5 * second - 0.3), base, base + 0.5 + first, spread(0.6))


def assay(rng: Rng, n: int) -> Law:
    """A hundred and fifty noisy measures of three hidden traits."""
    traits = rng.normal(size=(3, n))
    loadings = _directions(43, 150, 3)
    x = 0.7 * loadings @ traits + 0.7 * rng.normal(size=(150, n))
    u = loadings.T @ x / 35
    base = u[0] + 0.7 * u[1] + 0.4 * u[2] ** 2 + 0.5 * x[0]
    return Law(x.T, expit(0.6 * u[0] + 0.3 * u[2] ** 2 - 0.3), base, base + 1)


def triage(rng: Rng, n: int) -> Law:
    """The sickest are all treated and the fittest never. The effect ignores sickness."""
    x = chained(rng, n, 12, 0.3)
    sickness = 0.8 * x[0] + 0.5 * x[4] + 0.6 * (x[8] > 0) - 0.3
    base = 2 * np.tanh(sickness) + 0.4 * sickness**2 + 0.5 * x[2]
    return Law(x.T, expit(3 * sickness), base, base - 1 + 0.4 * x[10], spread(0.8))


def contraindicated(rng: Rng, n: int) -> Law:
    """Poor kidneys rule the drug out, and it would help less there, by a steady slope."""
    x = chained(rng, n, 8, 0.4)
    kidneys = 0.8 * x[0] + 0.4 * x[3]
    base = np.exp(-0.4 * kidneys) + 0.5 * x[1] + 0.3 * x[5] * x[6]
    probability = expit(0.4 * x[1] - 3.5 * np.logaddexp(0, -2 * kidneys - 1.2) + 0.7)
    return Law(x.T, probability, base, base + 1 + 0.5 * kidneys)


def guideline(rng: Rng, n: int) -> Law:
    """A score's threshold decides treatment, but for a few who stray. The outcome is binary."""
    x = chained(rng, n, 6, 0.3)
    score = 0.7 * x[0] + 0.5 * x[1] + 0.5 * (x[2] > 0.5)
    odds = 0.9 * score + 0.4 * x[3] - 0.9
    probability = 0.02 + 0.93 * expit(5 * (score - 0.4))
    return Law(x.T, probability, expit(odds), expit(odds - 0.6), bernoulli)


def tiers(rng: Rng, n: int) -> Law:
    """Steps and their products, among twenty-five covariates."""
    x = rng.random((25, n))
    tier = 1.0 * (x[0] > 0.7) + (x[1] > 0.4) * (x[2] < 0.5) + (x[3] > 0.8) * (x[4] > 0.3)
    base = 1.5 * tier + np.floor(4 * x[5]) / 2 + x[6]
    return Law(x.T, expit(0.8 * tier + x[5] - 1.2), base, base + 1 + (x[1] > 0.4))


def wages(rng: Rng, n: int) -> Law:
    """A skewed outcome, with a hump in experience and twelve trades."""
    x = chained(rng, n, 5, 0.2)
    trade = rng.integers(12, size=n)
    pay = 0.3 * np.cos(1.7 * np.arange(12))[trade]
    base = np.exp(0.3 * x[0] - 0.12 * x[0] ** 2 + 0.25 * x[1] + pay + 0.1 * x[2] * x[3])
    table = pd.DataFrame(x.T).assign(trade=pd.Categorical(trade))
    probability = expit(0.6 * x[1] - 0.25 * x[0] ** 2 + 1.5 * pay - 0.5)
    return Law(table, probability, base, 1.2 * base, lognormal)


def screening(rng: Rng, n: int) -> Law:
    """A risk and a steep propensity, each a smooth function of thirty covariates."""
    x = chained(rng, n, 30, 0.2)
    u = _directions(44, 3, 30) @ x
    need = u[0] + 0.6 * np.abs(u[1]) - 0.5
    odds = 1.1 * need + 0.6 * np.tanh(u[2]) - 1
    return Law(x.T, expit(1.8 * need - 0.4), expit(odds), expit(odds - 0.5), bernoulli)
