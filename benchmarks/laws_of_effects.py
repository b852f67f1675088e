"""Laws whose effect varies. The default was chosen on the first five, and not on the rest."""

import numpy as np
import pandas as pd
from scipy.special import expit

from .laws import Law, Rng, bernoulli, chained, directions, lognormal, spread


def corner(rng: Rng, n: int) -> Law:
    """After Wager and Athey: the effect rises steeply in two of ten covariates at once."""
    x = rng.random((10, n))
    effect = np.prod(1 + expit(20 * (x[:2] - 1 / 3)), axis=0) - 2.5
    return Law(x.T, 0.25 + 1.2 * x[2] * (1 - x[2]), 2 * x[2] - effect / 2, 2 * x[2] + effect / 2)


def nie_d(rng: Rng, n: int) -> Law:
    """Nie and Wager's set-up D: the two arms are unrelated."""
    x = rng.normal(size=(8, n))
    probability = 1 / (1 + np.exp(-x[0]) + np.exp(-x[1]))
    return Law(x.T, probability, np.maximum(x[3] + x[4], 0), np.maximum(x[:3].sum(axis=0), 0))


def faint(rng: Rng, n: int) -> Law:
    """A trial in which one of twenty covariates moves the effect a little."""
    x = rng.normal(size=(20, n))
    base = x[1] + 0.5 * x[2] ** 2
    return Law(x.T, np.full(n, 0.5), base, base + 0.1 + 0.2 * x[0])


def responders(rng: Rng, n: int) -> Law:
    """A binary outcome, which the drug helps only in those with a marker and a high score."""
    x = rng.normal(size=(8, n))
    marker = rng.random(n) < 0.4
    odds = 0.6 * x[0] + 0.4 * x[1] - 0.3
    gain = 1.6 * (marker & (x[2] > -0.3)) - 0.4
    table = pd.DataFrame(x.T).assign(marker=marker)
    return Law(table, expit(0.5 * x[0]), expit(odds), expit(odds + gain), bernoulli)


def diffuse(rng: Rng, n: int) -> Law:
    """Each of fifteen covariates moves the effect a little."""
    x = chained(rng, n, 15, 0.3)
    u = directions(51, 2, 15) @ x
    base = u[0] + np.sin(x[0])
    return Law(x.T, expit(0.6 * u[0]), base, base + 0.2 + 0.6 * u[1])


# Set aside.


def tutoring(rng: Rng, n: int) -> Law:
    """A trial that helps middling pupils, in some kinds of school."""
    x = chained(rng, n, 9, 0.4)
    kind = rng.integers(5, size=n)
    base = 0.8 * x[0] + 0.3 * x[3] + 0.2 * kind
    effect = np.exp(-(x[0] ** 2)) * np.array([1.2, 0.9, 0.2, 0.0, 0.7])[kind] - 0.25
    table = pd.DataFrame(x.T).assign(kind=pd.Categorical(kind))
    return Law(table, np.full(n, 0.4), base, base + effect, spread(0.8))


def stents(rng: Rng, n: int) -> Law:
    """A steady odds ratio of benefit, and a harm that grows with age."""
    x = chained(rng, n, 12, 0.2)
    odds = 0.9 * x[0] + 0.5 * np.abs(x[1]) + 0.4 * x[2] - 0.8
    harm = 0.25 * expit(2 * (x[5] - 0.5))
    treated = 1 - (1 - expit(odds - 0.9)) * (1 - harm)
    return Law(x.T, expit(0.6 * x[0] - 0.5 * x[5]), 1 - expit(odds), 1 - treated, bernoulli)


def coupons(rng: Rng, n: int) -> Law:
    """Skewed spending, which a coupon raises for lapsed customers and lowers for loyal ones."""
    recency = rng.exponential(size=n)
    visits = rng.poisson(3, n)
    x = rng.normal(size=(6, n))
    base = np.exp(0.15 * visits - 0.3 * recency + 0.2 * x[0])
    lift = 0.7 * (recency > 1) - 0.35 * (visits > 3)
    table = pd.DataFrame(x.T).assign(recency=recency, visits=visits)
    return Law(table, expit(0.5 * recency - 0.8), base, base * (1 + lift), lognormal)


def crossing(rng: Rng, n: int) -> Law:
    """The effect is the product of two covariates, so neither shows it alone."""
    x = rng.uniform(-1.7, 1.7, (10, n))
    base = np.cos(x[0]) + x[2] * (x[3] > 0)
    return Law(x.T, expit(0.7 * x[2] + 0.4 * x[0]), base, base + 0.6 * x[0] * x[1] + 0.1)


def genes(rng: Rng, n: int) -> Law:
    """Three of sixty variants change the effect."""
    x = rng.binomial(2, np.linspace(0.1, 0.5, 60)[:, None], (60, n))
    base = 0.15 * x[::6].sum(axis=0)
    effect = 0.6 * x[41] - 0.5 * x[55] + 0.8 * (x[20] > 0) - 0.2
    return Law(x.T, expit(0.4 * x[54] - 0.4), base, base + effect)


def dosing(rng: Rng, n: int) -> Law:
    """The effect saturates along the score that drives treatment, with poor overlap."""
    x = rng.normal(size=(7, n))
    score = directions(52, 1, 7)[0] @ x
    base = 0.7 * score + 0.4 * x[0] * x[1]
    return Law(x.T, expit(1.8 * score), base, base + np.tanh(score + 0.3) + 0.3 * x[6])
