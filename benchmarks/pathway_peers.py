"""Mediation and instruments on public studies, and the time of a LATE against DoubleML's."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import ensemble
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kdpe_jax as kdpe

from ._common import arguments, report, spent
from ._first import small_lightgbm
from .studies import PENSION

_JOBS = ["depress1", "econ_hard", "sex", "age", "occp", "marital", "nonwhite", "educ", "income"]
_CARD = ["exper", "expersq", "black", "south", "smsa", "smsa66"]
_CARD += [f"reg66{k}" for k in range(2, 10)]
# The mediator, the outcome and the covariates. Then each effect's reference and its interval.
_MEDIATED = {
    "jobs": ("job_seek", "depress2", _JOBS, (-0.0138, -0.032, 0.003), (-0.039, -0.119, 0.047)),
    "framing": (
        *("emo", "cong_mesg", ["age", "educ", "gender", "income"]),
        *((0.086, 0.040, 0.134), (0.012, -0.073, 0.130)),
    ),
}
# The instrument, the treatment, the outcome and the covariates. Then the reference and its SE.
_OFFERED = {
    "sipp1991_401k": ("e401", "p401", "net_tfa", PENSION, 11_792, 1_604),
    "card": ("nearc4", "somecol", "lwage", _CARD, 0.38, 0.24),
    "angrist_evans": ("samesex", "morekids", "worked", None, -0.21, 0.19),
}
_FOREST = {"n_estimators": 100, "min_samples_leaf": 10, "max_features": 3}
_BOOSTING = small_lightgbm(classify=False), small_lightgbm(classify=True)
_LEARNERS = {
    "our default, against a small LightGBM": _BOOSTING,
    "a small LightGBM": _BOOSTING,
    "random forests": (
        ensemble.RandomForestRegressor(**_FOREST),
        ensemble.RandomForestClassifier(**_FOREST),
    ),
    "linear and logistic regression": (
        LinearRegression(),
        make_pipeline(StandardScaler(), LogisticRegression()),
    ),
}


def _instrument_fit(table: pd.DataFrame, name: str, **options: Any) -> Any:
    roles = zip(("instrument", "treatment", "outcome", "covariates"), _OFFERED[name], strict=False)
    return kdpe.fit_instrument(table, **dict(roles), **options, progress=False)


def studies(data: Path) -> Iterator[tuple[str, Any, float, float]]:
    for name, (mediator, outcome, covariates, *known) in _MEDIATED.items():
        roles = {"mediators": mediator, "outcome": outcome, "covariates": covariates}
        fit = kdpe.fit_mediation(pd.read_csv(data / f"{name}.csv"), treatment="treat", **roles)
        effects = kdpe.IndirectEffect(), kdpe.DirectEffect()
        for estimand, (value, low, high) in zip(effects, known, strict=True):
            yield name, fit.estimate(estimand), value, (high - low) / 3.92
    for name, (*_, value, se) in _OFFERED.items():
        fit = _instrument_fit(pd.read_csv(data / f"{name}.csv"), name)
        yield name, fit.estimate(kdpe.LATE()), value, se


def speed(data: Path, rounds: int) -> Iterator[dict[str, Any]]:
    """The two tools take turns, after a round that is not counted."""
    from doubleml import DoubleMLData, DoubleMLIIVM

    table = pd.read_csv(data / "sipp1991_401k.csv")

    def jobs(name: str, mean: Any, probability: Any) -> tuple[Callable[[], Any], ...]:
        given = {
            "outcome_learner": mean,
            "treatment_learner": probability,
            "instrument_learner": probability,
        }
        given = {} if "default" in name else given

        def theirs() -> float:
            study = DoubleMLData(table, "net_tfa", "p401", PENSION, "e401")
            sides = {"always_takers": False, "never_takers": True}
            return (
                DoubleMLIIVM(study, mean, probability, probability, subgroups=sides).fit().coef[0]
            )

        def ours() -> float:
            return _instrument_fit(table, "sipp1991_401k", **given).estimate(kdpe.LATE()).value

        return ours, theirs

    for name, learners in _LEARNERS.items():
        pair = jobs(name, *learners)
        seconds = np.array([[spent(job) for job in pair] for _ in range(1 + rounds)])[1:]
        ours, theirs = np.median(seconds[..., 0], axis=0)
        clock, cpu = np.median(seconds[:, 0] / seconds[:, 1], axis=0)
        yield {"learners": name, "ours": ours, "DoubleML": theirs, "ratio": clock, "of CPU": cpu}


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--parts", nargs="+", choices=["studies", "speed"])
    parser.add_argument("--rounds", type=int, default=5)
    a = parser.parse_args()
    warnings.simplefilter("ignore")
    if "studies" in (a.parts or ["studies"]):
        rows = [(name, e.name, e.value, e.se, *known) for name, e, *known in studies(a.data)]
        columns = ["study", "estimand", "value", "se", "reference", "reference se"]
        report("Public studies", pd.DataFrame(rows, columns=columns), a.out / "pathways.csv")
    if "speed" in (a.parts or ["speed"]):
        table = pd.DataFrame(speed(a.data, a.rounds))
        report("Seconds for a warm LATE on 401(k)", table, a.out / "late-speed.csv")


if __name__ == "__main__":
    main()
