"""The laws that no default was chosen on. Each was written before it was first run."""

import numpy as np
import pandas as pd
from scipy.special import expit

from .laws import Law, Rng, bernoulli, chained, directions, lognormal, spread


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


def exposome(rng: Rng, n: int) -> Law:
    """Fourteen correlated exposures act through two mixtures that multiply, and a third."""
    x = chained(rng, n, 14, 0.25)
    u = directions(51, 3, 14) @ x
    harm = np.tanh(u[0]) * (1 + u[1]) + np.sqrt(1 + 2 * u[2] ** 2) - 1.6
    base = 1.3 * harm + 0.4 * x[3]
    probability = expit(0.6 * harm.clip(-3, 3) + 0.2 * x[7] - 0.2)
    return Law(x.T, probability, base, base + 1 + 0.3 * u[2], spread(0.8))


def basin(rng: Rng, n: int) -> Law:
    """The outcome and the odds rise with the distance from a point, in a space across 8 columns."""
    x = rng.normal(size=(8, n))
    u = directions(52, 3, 8) @ x
    distance = np.sqrt((u[0] - 0.4) ** 2 + (u[1] + 0.5) ** 2 + 0.5 * u[2] ** 2)
    base = 3 * np.log1p(distance) + 0.5 * np.sin(x[1] + x[2])
    return Law(x.T, expit(0.8 * distance - 1.4), base, base + 0.4 + 0.3 * distance, spread(0.7))


def panel(rng: Rng, n: int) -> Law:
    """A hundred and twenty markers in blocks of ten. Four blocks' levels matter, one by a bend."""
    levels = rng.normal(size=(12, n))
    x = 0.6 * np.repeat(levels, 10, axis=0) + 0.8 * rng.normal(size=(120, n))
    u = x.reshape(12, 10, n).mean(axis=1) / 0.65
    base = 0.7 * u[0] - 0.5 * u[3] + 0.6 * np.maximum(u[5], 0) + 0.4 * u[8] + 0.4 * x[115]
    return Law(x.T, expit(0.5 * u[0] + 0.4 * u[5] - 0.3 * u[10]), base, base + 0.8)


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


def protocol(rng: Rng, n: int) -> Law:
    """A tree of thresholds on skewed laboratory values grades the illness, and guides treatment."""
    x = np.exp(0.5 * chained(rng, n, 18, 0.3))
    severe = np.where(x[4] > 0.85, 2 + (x[9] > 1.3), 1.2)
    grade = np.where(x[0] > 1.25, severe, 0.9 * (x[7] < 0.7) + 0.6 * (x[12] > 1.6))
    base = grade + np.log(x[2]) + 0.3 * x[15]
    probability = expit(0.6 * grade + 0.5 * np.log(x[15]) - 0.9)
    return Law(x.T, probability, base, base - 0.8 - 0.4 * (x[0] > 1.25))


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
    u = directions(44, 3, 30) @ x
    need = u[0] + 0.6 * np.abs(u[1]) - 0.5
    odds = 1.1 * need + 0.6 * np.tanh(u[2]) - 1
    return Law(x.T, expit(1.8 * need - 0.4), expit(odds), expit(odds - 0.5), bernoulli)
