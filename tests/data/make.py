"""Write a format version's fixtures: `python -m tests.data.make FOLDER`.

Run it once, with the commit that introduces the version, and never again for that folder. Add
`--fits` after it if the format of study folders has not changed. A design that is new within a
version adds its own fixtures to the folder, once, with the commit that releases it: `--survival`,
`--policies` or `--pathways`.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from tests.data.views import views
from tests.designs import pathways
from tests.designs.longitudinal import studies as policies
from tests.designs.survival.studies import TANGLED, people
from tests.designs.survival.studies import quick_fit as quick_survival_fit
from tests.helpers import quick_fit, study

STUDY = {
    "n": 60,
    "chunk": 2,
    "methods": [kdpe.baselines.ULFS(), kdpe.baselines.AIPW()],
    "estimands": [kdpe.ATE()],
    "learner": kdpe.learners.SplineRidge(),
    "progress": False,
}


def fits():
    rng = np.random.default_rng(5)
    table = study(5, n=120)
    arm = np.argmax(0.6 * np.outer(table["x1"], [0, 1, -1]) + rng.gumbel(size=(120, 3)), axis=1)
    three = table.assign(a=np.array(["none", "low", "high"])[arm], y=table["y"] + arm)
    lost = table.assign(y=table["y"].where(rng.random(120) < 0.8), site=np.arange(120) // 3)
    typed = table.assign(
        grade=pd.Categorical.from_codes(np.arange(120) % 3, ["low", "mid", "high"], ordered=True),
        digits=rng.choice(["1", "2", "10"], 120),
        count=pd.Series(np.arange(120) % 7, dtype="Int64").mask(lambda v: v == 6),
    )
    return {
        "arms": quick_fit(three),
        "binary": quick_fit(study(6, 120, binary=True), binary=True),
        "repeats": quick_fit(lost, cluster="site", repeats=2),
        "quantile": quick_fit(table.assign(w=1 + np.arange(120) % 3), weights="w"),
        # Since version 2.
        "tuned": quick_fit(study(7), bandwidth="tune", outcome_learner=DummyRegressor()),
        "rare": quick_fit(table.assign(y=(table["y"] > 1.5) * 1), binary=True),
        "typed": quick_fit(typed.set_axis(pd.Index(np.arange(120)[::-1], name="person"))),
    }


def survival_fits():
    tangled = (
        people(**TANGLED).rename(columns={"z": "x2"})[:240].assign(w=lambda t: 1 + t.index % 3)
    )
    tangled["event"] = tangled["event"].map({0: "censored", 1: "heart", 2: "cancer", 3: "other"})
    tied = (
        people(n=120)
        .rename(columns={"z": "x2"})
        .round({"time": 1})
        .assign(site=np.arange(120) // 2)
    )
    return {
        "survival": quick_survival_fit(tied, cluster="site", repeats=2, at=[1, 2.5]),
        "causes": quick_survival_fit(tangled, entry="entry", weights="w"),
    }


def policy_fits():
    table = policies.cohort(n=300).assign(x2=lambda t: t["W"] - 0.6, w=lambda t: 1 + t.index % 3)
    rules = {"never": 0, "high": policies.when_high}
    return {
        "longitudinal": policies.quick_fit(
            table, baseline=["x2"], policies=rules, weights="w", at=1
        ),
        "dose": policies.quick_dose_fit(policies.doses(n=300)),
    }


def pathway_fits():
    def thinned(table):
        return table.assign(y=table["y"].mask(table.index % 9 == 0), w=1 + table.index % 3)

    return {
        "mediation": pathways.mediation_fit(thinned(pathways.mediated(n=300)), controlled=1),
        "instrument": pathways.instrument_fit(thinned(pathways.offered(n=300)), weights="w"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    folder = Path(sys.argv[1])
    designs = {"--survival": survival_fits, "--policies": policy_fits, "--pathways": pathway_fits}
    added = designs.get(sys.argv[-1])
    folder.mkdir(exist_ok=bool(added))
    for name, fit in (added or fits)().items():
        fit.save(folder / f"{name}.kdpe")
        views(fit, name).to_csv(folder / f"{name}.csv")
    if added or "--fits" in sys.argv:
        sys.exit()
    kdpe.simulate(kdpe.dgps.DGP1(), replicates=4, folder=folder / "study", **STUDY)
    # What extending the folder must give.
    longer = kdpe.simulate(kdpe.dgps.DGP1(), replicates=6, **STUDY)
    longer.estimates.to_csv(folder / "study.csv", index=False)
