"""The simulated laws that the defaults were chosen on. Each draws `n` rows' covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

Rng = np.random.Generator
Noise = Callable[[Rng, np.ndarray], np.ndarray]


def normal(rng: Rng, mean: np.ndarray) -> np.ndarray:
    return rng.normal(mean)


def spread(deviation: float) -> Noise:
    return lambda rng, mean: rng.normal(mean, deviation)


def bernoulli(rng: Rng, mean: np.ndarray) -> np.ndarray:
    return rng.binomial(1, mean).astype(float)


def lognormal(rng: Rng, mean: np.ndarray) -> np.ndarray:
    return mean * rng.lognormal(-0.32, 0.8, len(mean))


class Law(NamedTuple):
    """Drawn covariates, and what they imply. `seen` is P(Y is observed) under each arm."""

    x: Any
    propensity: np.ndarray
    untreated: np.ndarray
    treated: np.ndarray
    noise: Noise = normal
    seen: tuple[np.ndarray, np.ndarray] | None = None


def chained(rng: Rng, n: int, columns: int, correlation: float) -> np.ndarray:
    """Standard normals whose correlation falls geometrically with the gap between columns."""
    x = rng.normal(size=(columns, n))
    for j in range(1, columns):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return x


def directions(seed: int, count: int, columns: int) -> np.ndarray:
    """Dense unit vectors, the same in every replicate."""
    rows = np.random.default_rng(seed).normal(size=(count, columns))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def nie_a(rng: Rng, n: int) -> Law:
    """Nie and Wager's set-up A: a hard baseline, and a propensity that shares its product."""
    x = rng.random((12, n))
    ripple = np.sin(np.pi * x[0] * x[1])
    middle = ripple + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2
    half = (x[0] + x[1]) / 4
    return Law(x.T, ripple.clip(0.1, 0.9), middle - half, middle + half)


def nie_c(rng: Rng, n: int) -> Law:
    """Their set-up C: an easy propensity, a hard baseline and strong confounding."""
    x = rng.normal(size=(6, n))
    middle = 2 * np.logaddexp(0, x[:3].sum(axis=0))
    return Law(x.T, expit(-x[1] - x[2]), middle - 0.5, middle + 0.5)


def edge(rng: Rng, n: int) -> Law:
    """A guideline's thresholds decide treatment, and the outcome is uncommon."""
    x = rng.normal(size=(12, n))
    sick = ((x[0] > 0.3) & (x[1] > -0.5)) | (x[2] > 1.2)
    odds = 1.6 * sick + 0.4 * x[3] - 2.6
    return Law(x.T, np.where(sick, 0.75, 0.15), expit(odds), expit(odds - 0.4), bernoulli)


def _tangled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    index = x[0] * x[1] + np.cos(2 * x[2]) + 0.7 * np.abs(x[3]) - 0.56
    return index, expit(0.7 * index.clip(-3, 3))


def big(rng: Rng, n: int) -> Law:
    """So many rows that a small bias is several standard errors."""
    x = rng.normal(size=(30, n))
    index, probability = _tangled(x)
    base = 2 * np.tanh(index) + np.sin(x[4] + x[5]) + x[6] / 2
    return Law(x.T, probability, base, base + 1)


def weak(rng: Rng, n: int) -> Law:
    """Confounding that a linear outcome learner cannot see at all."""
    x = rng.normal(size=(10, n))
    index, probability = _tangled(x)
    return Law(x.T, probability, index + x[4], index + x[4] + 1)


def instruments(rng: Rng, n: int) -> Law:
    """Two covariates drive the treatment and have no bearing on the outcome."""
    x = rng.normal(size=(8, n))
    base = x[0] + np.sin(x[1])
    return Law(x.T, expit(x[0] / 2 + 1.5 * (x[2] + x[3])), base, base + 1)


def claims(rng: Rng, n: int) -> Law:
    """Sixty sparse diagnosis flags, each a faint sign of one frailty."""
    frailty, age = rng.normal(size=(2, n))
    flags = rng.random((60, n)) < expit(np.linspace(-4, -1.5, 60)[:, None] + 0.7 * frailty)
    burden = np.sqrt(flags[::2].sum(axis=0)) - 1.4
    odds = 0.9 * burden + 0.5 * age + 0.8 * flags[58] * flags[59] - 1.6
    probability = expit(0.9 * burden + 0.3 * age + 0.7 * flags[57] - 0.8)
    return Law(np.vstack([age, flags]).T, probability, expit(odds), expit(odds - 0.3), bernoulli)


def costs(rng: Rng, n: int) -> Law:
    """A skewed outcome with a multiplicative mean, and a categorical confounder."""
    x = rng.normal(size=(5, n))
    region = rng.integers(8, size=n)
    shift = np.linspace(-0.6, 0.6, 8)[region]
    base = np.exp(0.5 * x[0] + 0.3 * np.abs(x[1]) + 0.6 * shift + 0.2 * x[2])
    table = pd.DataFrame(x.T).assign(region=pd.Categorical(region))
    probability = expit(0.7 * x[0] + 0.5 * np.abs(x[1]) + shift - 0.9)
    return Law(table, probability, base, 1.3 * base, lognormal)


def dropout(rng: Rng, n: int) -> Law:
    """A third of the outcomes are lost, by a product that the outcome also depends on."""
    x = rng.normal(size=(8, n))
    poorly = np.tanh(x[0] * x[1]) + 0.5 * x[2]
    base = 1.5 * poorly + np.sin(x[3])
    seen = expit(1.4 - 0.4 * poorly), expit(0.6 - 1.2 * poorly)
    return Law(x.T, expit(0.5 * x[3] + 0.3 * x[2]), base, base + 1 + 0.3 * x[2], seen=seen)


def scarce(rng: Rng, n: int) -> Law:
    """One row in eight is treated, and the effect grows with the chance of it."""
    x = chained(rng, n, 6, 0.4)
    need = 0.7 * x[0] + 0.5 * np.maximum(x[1], 0) * (x[2] > 0) - 0.3 * x[3]
    base = np.exp(0.5 * need) + np.abs(x[1]) + 0.5 * x[4]
    return Law(x.T, expit(need - 2.4), base, base + 1 + 0.6 * need)


def wave(rng: Rng, n: int) -> Law:
    """One covariate in ten confounds, through a cosine."""
    x = rng.normal(size=(10, n))
    base = 1.5 * np.cos(2 * x[0])
    return Law(x.T, expit(base), base, base + 1)


def trial(rng: Rng, n: int) -> Law:
    """Nie and Wager's set-up B, randomised at known odds that differ between two strata."""
    x = rng.normal(size=(6, n))
    middle = np.maximum(np.maximum(x[0] + x[1], x[2]), 0) + np.maximum(x[3] + x[4], 0)
    half = (x[0] + np.logaddexp(0, x[1])) / 2
    return Law(x.T, np.where(x[2] > 0, 2 / 3, 1 / 3), middle - half, middle + half)


def prognosis(rng: Rng, n: int) -> Law:
    """After Hahn, Murray and Carvalho: treatment is chosen by the expected outcome."""
    x = rng.normal(size=(3, n))
    flag = rng.integers(2, size=n)
    kind = rng.integers(3, size=n)
    base = np.array([2, -1, -4])[kind] + 6 * np.abs(x[2] - 1) - 6
    probability = 0.8 * stats.norm.cdf(3 * base / 5.4 - x[0] / 2) + 0.05 + rng.random(n) / 10
    table = pd.DataFrame(x.T).assign(flag=flag, kind=pd.Categorical(kind))
    return Law(table, probability, base, base + 1 + 2 * x[1] * flag)


def hundred(rng: Rng, n: int) -> Law:
    """After Belloni, Chernozhukov and Hansen: 100 correlated covariates with fading slopes."""
    x = chained(rng, n, 100, 0.5)
    index = np.arange(1, 101) ** -2.0 @ x
    return Law(x.T, expit(1.1 * index), 0.8 * index, 0.5 + 1.2 * index)


def curved(rng: Rng, n: int) -> Law:
    """After Setoguchi and others: flags and numbers, with squares and products in the odds."""
    x = rng.normal(size=(10, n))
    for one, other, correlation in ((0, 4, 0.2), (1, 5, 0.9), (2, 7, 0.2), (3, 8, 0.9)):
        x[other] = correlation * x[one] + np.sqrt(1 - correlation**2) * x[other]
    x[[0, 2, 4, 5, 7, 8]] = x[[0, 2, 4, 5, 7, 8]] > 0
    slopes = np.array([0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7])
    odds = slopes @ x[:7] - 0.25 * x[1] ** 2 - 0.4 * x[3] ** 2 + 0.7 * x[6] ** 2
    odds += 0.4 * x[0] * x[2] - 0.175 * x[1] * x[3] + 0.3 * x[2] * x[4] - 0.28 * x[3] * x[5]
    risk = np.array([0.3, -0.36, -0.73, -0.2, 0, 0, 0, 0.71, -0.19, 0.26]) @ x - 1
    return Law(x.T, expit(odds), expit(risk), expit(risk - 0.4), bernoulli)


def registry(rng: Rng, n: int) -> Law:
    """A risk near 3%, twenty hospitals of unequal size, and sparse flags."""
    age, marker = rng.normal(size=(2, n))
    hospital = np.minimum(rng.geometric(0.12, n) - 1, 19)
    flags = rng.random((10, n)) < 0.06 + 0.04 * (age > 0)
    habit = np.sin(2.3 * np.arange(20))[hospital]
    frail = (age > 0.8) & flags[:4].any(axis=0)
    odds = 0.6 * age + 1.1 * frail + 0.3 * habit + 0.5 * flags[4] + 0.2 * marker**2 - 4.1
    table = pd.DataFrame(flags.T * 1).assign(age=age, marker=marker, site=pd.Categorical(hospital))
    probability = expit(0.9 * habit - 0.5 * age - 1.2 * frail - 0.4)
    return Law(table, probability, expit(odds), expit(odds - 0.35), bernoulli)


def cancer(rng: Rng, n: int) -> Law:
    """After Luque-Fernandez and others: two flags, two grades, and few treated at low grades."""
    sex = rng.random(n) < 0.5
    older = rng.random(n) < 0.65
    stage = np.round(4 * rng.random(n))
    illness = np.round(5 * rng.random(n))
    shared = 0.25 * stage + 0.2 * illness
    odds = 0.35 * older - 0.1 * sex + shared + 0.15 * older * illness - 1
    probability = expit(0.05 * older + shared + 0.4 * illness + 0.4 * older * illness - 5)
    x = np.column_stack([sex, older, stage, illness])
    return Law(x, probability, expit(odds), expit(odds + 1), bernoulli)


def stays(rng: Rng, n: int) -> Law:
    """Days in hospital: overdispersed counts, more often unrecorded for the sickest."""
    x = chained(rng, n, 7, 0.3)
    severity = 0.6 * x[0] + 0.5 * (x[1] > 0.5) * x[2] + 0.3 * x[3] ** 2 - 0.3
    base = 4 * np.exp(0.7 * np.tanh(severity) + 0.2 * x[4])
    seen = expit(1.6 - 0.7 * severity.clip(-3, 3)), expit(1.2 - 0.5 * x[4])

    def counts(rng: Rng, mean: np.ndarray) -> np.ndarray:
        return rng.poisson(mean * rng.gamma(4, 1 / 4, len(mean))).astype(float)

    return Law(x.T, expit(severity.clip(-3, 3) + 0.4 * x[5]), base, 0.85 * base, counts, seen)


def friedman(rng: Rng, n: int) -> Law:
    """Friedman's surface, with a linear outcome learner and treatment that follows its bends."""
    x = rng.random((10, n))
    bends = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2
    base = (bends + 10 * x[3] + 5 * x[4]) / 3
    return Law(x.T, expit(0.3 * (bends - 7) + x[5] - 0.5), base, base + 2 * x[0])


def network(rng: Rng, n: int) -> Law:
    """Both surfaces are made of the same eight random tanh units, of all ten covariates at once."""
    fixed = np.random.default_rng(8)
    slopes = 0.6 * fixed.normal(size=(10, 8))
    shifts = 0.7 * fixed.normal(size=8)
    loadings = fixed.normal(size=8)
    x = rng.normal(size=(n, 10))
    units = np.tanh(x @ slopes + shifts).T
    base = loadings @ units + units[0] * units[1]
    probability = expit(0.35 * (base - 0.2) + 0.3 * units[2])
    return Law(x, probability, base, base + 1 + 0.5 * units[3], spread(0.7))


def frailty(rng: Rng, n: int) -> Law:
    """The frail are seldom treated and gain least, so the effect changes beyond the overlap."""
    x = np.sqrt(0.4) * rng.normal(size=n) + np.sqrt(0.6) * rng.normal(size=(10, n))
    frail = 1.4 * x[:4].mean(axis=0)
    risk = expit(1.1 * frail + 0.3 * x[5] - 1.2)
    ratio = 0.55 + 0.6 * stats.norm.cdf(3 * (frail - 0.7))
    probability = expit(0.3 - 0.8 * frail - 2 * np.maximum(frail - 0.5, 0))
    return Law(x.T, probability, risk, np.minimum(ratio * risk, 1), bernoulli)


def _steep(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, a standard normal index of them, and a propensity that leaves each arm a tail."""
    x = rng.normal(size=(8, n))
    index = (x[0] + x[1] + x[2]) / np.sqrt(3)
    return x, index, expit(2.8 * index)


def cliff(rng: Rng, n: int) -> Law:
    """The baseline rises just where treatment takes over, and the effect is the same throughout."""
    x, index, probability = _steep(rng, n)
    base = 2 * np.tanh(1.5 * index) + 0.5 * x[3]
    return Law(x.T, probability, base, base + 1)


def valley(rng: Rng, n: int) -> Law:
    """The effect is least where the arms overlap, so borrowing it is wrong on both sides."""
    x, index, probability = _steep(rng, n)
    base = index + np.sin(x[3])
    return Law(x.T, probability, base, base + 0.5 + 0.4 * index**2)


def futile(rng: Rng, n: int) -> Law:
    """The effect fades out among those who are hardly ever treated."""
    x, index, probability = _steep(rng, n)
    base = 0.7 * index + 0.5 * x[3] * x[4]
    return Law(x.T, probability, base, base + 1.2 * expit(4 * (index + 0.9)))


def slope(rng: Rng, n: int) -> Law:
    """Few are treated, and a linear effect goes on falling among the many who never are."""
    x, index, _ = _steep(rng, n)
    base = 0.5 * index + 0.5 * x[3]
    return Law(x.T, expit(2.5 * index - 1.8), base, base + 1 + 0.8 * index)


def ridges(rng: Rng, n: int) -> Law:
    """Four curves, each along a mixture of all sixteen covariates."""
    x = rng.normal(size=(16, n))
    u = directions(41, 4, 16) @ x
    bent = np.logaddexp(0, 2 * u[0]) + np.sin(1.3 * u[1]) + 0.4 * u[2] ** 2
    base = bent + np.tanh(u[3])
    probability = expit(0.5 * np.minimum(bent - 1.4, 3) + 0.2 * u[3])
    return Law(x.T, probability, base, base + 1 + 0.4 * np.tanh(u[1]), spread(0.8))


def hills(rng: Rng, n: int) -> Law:
    """Two hills on a plane that lies across nine covariates. The treated live on the slopes."""
    x = rng.uniform(-1.7, 1.7, (9, n))
    u = directions(42, 3, 9) @ x
    first = np.exp(-((u[0] - 0.5) ** 2 + (u[1] + 0.3) ** 2) / 1.5)
    second = np.exp(-((u[0] + 0.9) ** 2 + (u[2] - 0.6) ** 2) / 1.5)
    base = 3 * first - 2 * second + 0.3 * x[0]
    return Law(x.T, expit(1.8 * first - 1.5 * second - 0.3), base, base + 0.5 + first, spread(0.6))


def assay(rng: Rng, n: int) -> Law:
    """A hundred and fifty noisy measures of three hidden traits."""
    traits = rng.normal(size=(3, n))
    loadings = directions(43, 150, 3)
    x = 0.7 * loadings @ traits + 0.7 * rng.normal(size=(150, n))
    u = loadings.T @ x / 35
    base = u[0] + 0.7 * u[1] + 0.4 * u[2] ** 2 + 0.5 * x[0]
    return Law(x.T, expit(0.6 * u[0] + 0.3 * u[2] ** 2 - 0.3), base, base + 1)


def tiers(rng: Rng, n: int) -> Law:
    """Steps and their products, among twenty-five covariates."""
    x = rng.random((25, n))
    tier = 1.0 * (x[0] > 0.7) + (x[1] > 0.4) * (x[2] < 0.5) + (x[3] > 0.8) * (x[4] > 0.3)
    base = 1.5 * tier + np.floor(4 * x[5]) / 2 + x[6]
    return Law(x.T, expit(0.8 * tier + x[5] - 1.2), base, base + 1 + (x[1] > 0.4))
