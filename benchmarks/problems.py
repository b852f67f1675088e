"""The problems of the accuracy benchmark, and their replicates' predictions on disk.

Defaults may be chosen on `CHOSEN_ON` only. `SET_ASIDE` is for reporting: once a default has been
changed in answer to one of those, move it across and write another.
"""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax._support._archive import atomically
from kdpe_jax.designs.point._learners import Learners
from kdpe_jax.nuisance._initial_fit import Predictions
from kdpe_jax.tables import Outcomes, read_outcomes
from kdpe_jax.tables._frames import Columns

Rng = np.random.Generator
Noise = Callable[[Rng, np.ndarray], np.ndarray]


def normal(rng: Rng, mean: np.ndarray) -> np.ndarray:
    return rng.normal(mean)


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


def _chained(rng: Rng, n: int, columns: int, correlation: float) -> np.ndarray:
    """Standard normals whose correlation falls geometrically with the gap between columns."""
    x = rng.normal(size=(columns, n))
    for j in range(1, columns):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return x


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
    x = _chained(rng, n, 6, 0.4)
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
    x = _chained(rng, n, 100, 0.5)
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
    x = _chained(rng, n, 7, 0.3)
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


class Problem(NamedTuple):
    """`source` is a law, the name of one of `kdpe.dgps`, or that of a public data set."""

    source: Callable[[Rng, int], Law] | str
    rows: int
    runs: int
    outcome_learner: Any = None
    treatment_learner: Any = None
    known_propensity: bool = False


CHOSEN_ON = {
    "DGP1": Problem("DGP1", 300, 500),
    "DGP2": Problem("DGP2", 300, 500),
    "KangSchafer": Problem("KangSchafer", 1000, 100),
    "TwentyCovariates": Problem("TwentyCovariates", 1000, 100),
    "IHDP": Problem("IHDP", 747, 100),
    "ACIC": Problem("ACIC", 4802, 5),
    "nie_a": Problem(nie_a, 1000, 100),
    "nie_c": Problem(nie_c, 500, 100),
    "edge": Problem(edge, 1500, 100),
    "big": Problem(big, 40_000, 20),
    "weak": Problem(weak, 2000, 100, LinearRegression()),
    "instruments": Problem(instruments, 1000, 100),
    "claims": Problem(claims, 1500, 100),
    "costs": Problem(costs, 1000, 100),
    "dropout": Problem(dropout, 1000, 100),
    "scarce": Problem(scarce, 1500, 100),
}
SET_ASIDE = {
    "trial": Problem(trial, 400, 150, known_propensity=True),
    "prognosis": Problem(prognosis, 500, 150),
    "hundred": Problem(hundred, 500, 100),
    "curved": Problem(curved, 1000, 150),
    "registry": Problem(registry, 8000, 60),
    "cancer": Problem(cancer, 1000, 150),
    "stays": Problem(stays, 1500, 150),
    "friedman": Problem(friedman, 1500, 150, LinearRegression()),
}
_LINEAR = LinearRegression()
_LOGISTIC = LogisticRegression(max_iter=1000)
# With main terms for both learners no doubly robust method is consistent, so these stay out of
# the averages. They try the warnings and the tuner. The last three were set aside.
BOTH_WRONG = {
    "TwentyCovariates-glm": Problem("TwentyCovariates", 1000, 50, _LOGISTIC, _LOGISTIC),
    "nie_a-glm": Problem(nie_a, 1000, 50, _LINEAR, _LOGISTIC),
    "edge-glm": Problem(edge, 1500, 50, _LOGISTIC, _LOGISTIC),
    "weak-glm": Problem(weak, 2000, 50, _LINEAR, _LOGISTIC),
    "wave-glm": Problem(wave, 500, 50, _LINEAR, _LOGISTIC),
    "prognosis-glm": Problem(prognosis, 500, 50, _LINEAR, _LOGISTIC),
    "stays-glm": Problem(stays, 1500, 50, _LINEAR, _LOGISTIC),
    "friedman-glm": Problem(friedman, 1500, 50, _LINEAR, _LOGISTIC),
}
PROBLEMS = CHOSEN_ON | SET_ASIDE | BOTH_WRONG


class Replicate(NamedTuple):
    """A table with the columns a and y, its true ATE, and its propensity if that is known."""

    table: pd.DataFrame
    truth: float
    propensity: np.ndarray | None = None

    @property
    def data(self) -> Outcomes:
        return read_outcomes(
            Columns(self.table), {"treatment": "a", "outcome": "y"}, None
        ).screened()


@functools.cache
def _truth(source: Callable[[Rng, int], Law] | str) -> float:
    if isinstance(source, str):
        return getattr(kdpe.dgps, source)().truth(kdpe.ATE())
    laws = (source(np.random.default_rng(k), 100_000) for k in range(10))
    return float(np.mean([np.mean(law.treated - law.untreated) for law in laws]))


_read = functools.cache(pd.read_csv)


def _public(name: str, index: int, folder: Path) -> Replicate:
    """The truth of these is the sample's own mean effect."""
    if name == "IHDP":
        rows = _read(folder / "ihdp.csv.gz").query(f"replicate == {index + 1}")
        table = rows.filter(regex=r"^x\d").assign(a=rows["t"], y=rows["y"])
    else:
        rows = _read(sorted((folder / "acic2016").glob("zymu_*.csv"))[index])
        outcome = rows["y1"].where(rows["z"] == 1, rows["y0"])
        table = _read(folder / "acic2016" / "x.csv").assign(a=rows["z"], y=outcome)
    return Replicate(table.reset_index(drop=True), float((rows["mu1"] - rows["mu0"]).mean()))


def replicate(name: str, index: int, folder: Path, rows: int | None = None) -> Replicate:
    """Each problem has seeds of its own. `folder` holds the public data."""
    source, usual, *_, known = PROBLEMS[name]
    n = rows or usual
    if source in ("IHDP", "ACIC"):
        return _public(name, index, folder)
    if isinstance(source, str):
        return Replicate(getattr(kdpe.dgps, source)().table(n, replicate=index), _truth(source))
    rng = np.random.default_rng([zlib.crc32(name.encode()), index])
    law = source(rng, n)
    a = rng.binomial(1, law.propensity)
    y = law.noise(rng, np.where(a, law.treated, law.untreated))
    if law.seen is not None:
        y[rng.random(n) > np.choose(a, law.seen)] = np.nan
    table = pd.DataFrame(law.x).rename(columns=str).assign(a=a, y=y)
    given = np.column_stack([1 - law.propensity, law.propensity]) if known else None
    return Replicate(table, _truth(source), given)


def predictions(name: str, index: int, folder: Path, cache: Path) -> Predictions:
    """What `kdpe.fit(table, seed=index)` learns, kept in `cache`. Empty it if a learner changes."""
    path = cache / name / f"{index}.npz"
    if not path.exists():
        drawn = replicate(name, index, folder)
        problem = PROBLEMS[name]
        learners = Learners(
            problem.outcome_learner, problem.treatment_learner, propensity=drawn.propensity
        )
        made = learners.predict(drawn.data, np.random.default_rng(index))
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomically(path) as file:
            np.savez(file, **made.arrays)
    with np.load(path) as kept:
        return Predictions(dict(kept))
