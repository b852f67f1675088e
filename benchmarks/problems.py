"""The problems of the accuracy benchmark: simulated laws, IHDP and the two ACIC contests.

Defaults may be chosen on `CHOSEN_ON` and on each contest's first part. The rest is for reporting:
once a default has been changed in answer to a problem set aside, move it across and write another.
"""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe

from . import laws
from . import laws_set_aside as aside
from .laws import Law, Rng


class Problem(NamedTuple):
    """`source` is a law, the name of one of `kdpe.dgps`, or that of a public data set.

    A public one's replicates begin at its `first`. ACIC 2017 has a `setting`.
    """

    source: Callable[[Rng, int], Law] | str
    rows: int
    runs: int
    outcome_learner: Any = None
    treatment_learner: Any = None
    known_propensity: bool = False
    first: int = 0
    setting: int = 0


_LINEAR = LinearRegression()
_LOGISTIC = LogisticRegression(max_iter=1000)
CHOSEN_ON = {
    "DGP1": Problem("DGP1", 300, 500),
    "DGP2": Problem("DGP2", 300, 500),
    "KangSchafer": Problem("KangSchafer", 1000, 100),
    "TwentyCovariates": Problem("TwentyCovariates", 1000, 100),
    "IHDP": Problem("IHDP", 747, 100),
    "nie_a": Problem(laws.nie_a, 1000, 100),
    "nie_c": Problem(laws.nie_c, 500, 100),
    "edge": Problem(laws.edge, 1500, 100),
    "big": Problem(laws.big, 40_000, 20),
    "weak": Problem(laws.weak, 2000, 100, _LINEAR),
    "instruments": Problem(laws.instruments, 1000, 100),
    "claims": Problem(laws.claims, 1500, 100),
    "costs": Problem(laws.costs, 1000, 100),
    "dropout": Problem(laws.dropout, 1000, 100),
    "scarce": Problem(laws.scarce, 1500, 100),
    "trial": Problem(laws.trial, 400, 100, known_propensity=True),
    "prognosis": Problem(laws.prognosis, 500, 100),
    "hundred": Problem(laws.hundred, 500, 100),
    "curved": Problem(laws.curved, 1000, 100),
    "registry": Problem(laws.registry, 8000, 60),
    "cancer": Problem(laws.cancer, 1000, 100),
    "stays": Problem(laws.stays, 1500, 100),
    "friedman": Problem(laws.friedman, 1500, 100, _LINEAR),
    "network": Problem(laws.network, 2000, 100),
    "frailty": Problem(laws.frailty, 2000, 100),
    "cliff": Problem(laws.cliff, 1500, 100),
    "valley": Problem(laws.valley, 1500, 100),
    "futile": Problem(laws.futile, 1500, 100),
    "slope": Problem(laws.slope, 1500, 100),
    "ridges": Problem(laws.ridges, 2000, 100),
    "hills": Problem(laws.hills, 1200, 100),
    "assay": Problem(laws.assay, 600, 100),
    "tiers": Problem(laws.tiers, 2000, 100),
}
SET_ASIDE = {
    "clinic": Problem(aside.clinic, 200, 100),
    "pilot": Problem(aside.pilot, 200, 100),
    "questionnaire": Problem(aside.questionnaire, 1000, 100),
    "exposome": Problem(aside.exposome, 2000, 100),
    "basin": Problem(aside.basin, 1200, 100),
    "panel": Problem(aside.panel, 600, 100),
    "triage": Problem(aside.triage, 2000, 100),
    "contraindicated": Problem(aside.contraindicated, 1200, 100),
    "guideline": Problem(aside.guideline, 1000, 100),
    "protocol": Problem(aside.protocol, 2000, 100),
    "wages": Problem(aside.wages, 1200, 100),
    "screening": Problem(aside.screening, 2500, 100),
}
# With main terms for both learners no doubly robust method is consistent, so these try the
# warnings and the tuner.
BOTH_WRONG = {
    "TwentyCovariates-glm": Problem("TwentyCovariates", 1000, 50, _LOGISTIC, _LOGISTIC),
    "nie_a-glm": Problem(laws.nie_a, 1000, 50, _LINEAR, _LOGISTIC),
    "edge-glm": Problem(laws.edge, 1500, 50, _LOGISTIC, _LOGISTIC),
    "weak-glm": Problem(laws.weak, 2000, 50, _LINEAR, _LOGISTIC),
    "wave-glm": Problem(laws.wave, 500, 50, _LINEAR, _LOGISTIC),
    "prognosis-glm": Problem(laws.prognosis, 500, 50, _LINEAR, _LOGISTIC),
    "stays-glm": Problem(laws.stays, 1500, 50, _LINEAR, _LOGISTIC),
    "friedman-glm": Problem(laws.friedman, 1500, 50, _LINEAR, _LOGISTIC),
}
_SETTINGS_2016 = 77
_SETTINGS_2017 = range(17, 25)
GROUPS = {
    "set-aside": SET_ASIDE,
    "chosen-on": CHOSEN_ON,
    "both-wrong": BOTH_WRONG,
    # A run of ACIC 2016 is one of its settings.
    "acic2016": {"acic2016": Problem("ACIC 2016", 4802, _SETTINGS_2016, first=_SETTINGS_2016)},
    "acic2016-chosen-on": {"acic2016-first": Problem("ACIC 2016", 4802, _SETTINGS_2016)},
    "acic2017": {
        f"acic2017-{k}": Problem("ACIC 2017", 4302, 15, first=10, setting=k) for k in _SETTINGS_2017
    },
    "acic2017-chosen-on": {
        f"acic2017-{k}-first": Problem("ACIC 2017", 4302, 10, setting=k) for k in _SETTINGS_2017
    },
}
PROBLEMS = {name: problem for group in GROUPS.values() for name, problem in group.items()}


class Replicate(NamedTuple):
    """A table with the columns a and y, and its true effect.

    Attributes:
        law: The true nuisances at its rows, where they are known.
        is_contest_att: The effect is these treated rows' own, in standard deviations of the
            outcome, as in ACIC 2016. Otherwise it is the ATE.
        options: For `kdpe.fit`.
    """

    table: pd.DataFrame
    truth: float
    law: Law | None = None
    is_contest_att: bool = False
    options: dict[str, Any] = {}


def replicate(name: str, index: int, folder: Path, rows: int | None = None) -> Replicate:
    """Each problem has seeds of its own. `folder` holds the public data."""
    problem = PROBLEMS[name]
    drawn = _drawn(name, index, folder, rows or problem.rows)
    options = {
        "outcome_learner": problem.outcome_learner,
        "treatment_learner": problem.treatment_learner,
    }
    if problem.known_propensity and drawn.law is not None:
        options["propensity"] = drawn.law.propensity
    return drawn._replace(options=options)


def _drawn(name: str, index: int, folder: Path, n: int) -> Replicate:
    problem = PROBLEMS[name]
    source = problem.source
    if source == "IHDP":
        return _ihdp(index, folder)
    if source == "ACIC 2016":
        return _acic_2016(problem.first + index, folder / "acic2016")
    if source == "ACIC 2017":
        return _acic_2017(problem.setting, problem.first + index, folder / "acic2017")
    if isinstance(source, str):
        return _built_in(source, n, index)
    rng = np.random.default_rng([zlib.crc32(name.encode()), index])
    law = source(rng, n)
    a = rng.binomial(1, law.propensity)
    y = law.noise(rng, np.where(a, law.treated, law.untreated))
    if law.seen is not None:
        y[rng.random(n) > np.choose(a, law.seen)] = np.nan
    table = pd.DataFrame(law.x).rename(columns=str).assign(a=a, y=y)
    return Replicate(table, _truth(source), law)


@functools.cache
def _truth(source: Callable[[Rng, int], Law] | str) -> float:
    if isinstance(source, str):
        return getattr(kdpe.dgps, source)().truth(kdpe.ATE())
    drawn = (source(np.random.default_rng(k), 100_000) for k in range(10))
    return float(np.mean([np.mean(law.treated - law.untreated) for law in drawn]))


def _built_in(name: str, n: int, index: int) -> Replicate:
    process = getattr(kdpe.dgps, name)()
    table = process.table(n, replicate=index)
    if process.observe is not None:  # The table hides what its nuisances are functions of.
        return Replicate(table, _truth(name))
    x = table.drop(columns=["a", "y"]).to_numpy()
    with jax.enable_x64(True):
        means = [jax.vmap(process.outcome_mean, (0, None))(x, arm) for arm in (0.0, 1.0)]
        parts = [np.ravel(part) for part in (jax.vmap(process.propensity)(x), *means)]
    return Replicate(table, _truth(name), Law(x, *parts))


_read = functools.cache(pd.read_csv)


@functools.cache
def _arrays(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as file:
        return dict(file)


def _ihdp(index: int, folder: Path) -> Replicate:
    """Its truth is the sample's own mean effect."""
    rows = _read(folder / "ihdp.csv.gz").query(f"replicate == {index + 1}").reset_index(drop=True)
    table = rows.filter(regex=r"^x\d").assign(a=rows["t"], y=rows["y"])
    return Replicate(table, float((rows["mu1"] - rows["mu0"]).mean()))


def contest_rows(folder: Path) -> pd.DataFrame:
    """ACIC 2016's truths, in the order of its runs."""
    return _read(folder / "truth.csv").sort_values(["replicate", "setting"], ignore_index=True)


def _acic_2016(run: int, folder: Path) -> Replicate:
    known = contest_rows(folder).iloc[run]
    draw, setting = divmod(run, _SETTINGS_2016)
    arrays = _arrays(folder / f"replicate_{draw + 1}.npz")
    y, untreated, treated = (arrays[key][setting] / known["sd_y"] for key in ("y", "mu0", "mu1"))
    table = _read(folder / "x.csv").assign(a=arrays["z"][setting].astype(int), y=y)
    law = Law(None, arrays["e"][setting], untreated, treated)
    return Replicate(table, known["satt"] / known["sd_y"], law, is_contest_att=True)


def _acic_2017(setting: int, run: int, folder: Path) -> Replicate:
    """Its truth is the sample's own mean effect."""
    arrays = _arrays(folder / "settings_17_to_24.npz")
    k = setting - _SETTINGS_2017[0]
    table = _read(folder / "x.csv").assign(a=arrays["z"][k, run].astype(int), y=arrays["y"][k, run])
    return Replicate(table, float(arrays["effect"][k].mean()))
