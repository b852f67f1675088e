"""Write a format version's fixtures: `python -m tests.data.make FOLDER [NAME ...]`.

Run it once, with the commit that introduces the version, and never again for that folder. With no
names it writes every fit. A design that is new within a version adds its own by name, once, with
the commit that releases it. The name `study` writes a study folder, and `predictions` a
conditional effect and two policies.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from tests.data.views import views
from tests.designs import pathways
from tests.designs.did import studies as panels
from tests.designs.longitudinal import studies as policies
from tests.designs.survival.studies import TANGLED, people
from tests.designs.survival.studies import quick_fit as quick_survival_fit
from tests.effects import studies as effects
from tests.helpers import quick_fit, study
from tests.programs import studies as programs

STUDY = {
    "n": 60,
    "chunk": 2,
    "methods": [kdpe.baselines.ULFS(), kdpe.baselines.AIPW()],
    "estimands": [kdpe.ATE()],
    "learner": kdpe.learners.SplineRidge(),
    "progress": False,
}
LOGISTIC = {"outcome_learner": LogisticRegression()}


def rare(table):
    """Few events, so that the fixture pins the small-count correction too."""
    return table.assign(y=1 * (table["y"] > table["y"].quantile(0.92)))


def thinned(table):
    return table.assign(y=table["y"].mask(table.index % 9 == 0), w=1 + table.index % 3)


def typed():
    table = study(5, n=120).assign(
        grade=pd.Categorical.from_codes(np.arange(120) % 3, ["low", "mid", "high"], ordered=True),
        digits=np.random.default_rng(5).choice(["1", "2", "10"], 120),
        count=pd.Series(np.arange(120) % 7, dtype="Int64").mask(lambda v: v == 6),
    )
    return quick_fit(table.set_axis(pd.Index(np.arange(120)[::-1], name="person")))


def borrowed():
    table = study(3, n=200)
    steep = np.random.default_rng(3).logistic(size=200) < 4 * table["x1"]
    return quick_fit(table.assign(a=1 * steep, y=table["y"] + table["x1"] ** 2), repeats=2)


def causes():
    table = people(**TANGLED).rename(columns={"z": "x2"})[:240].assign(w=lambda t: 1 + t.index % 3)
    table["event"] = table["event"].map({0: "censored", 1: "heart", 2: "cancer", 3: "other"})
    return quick_survival_fit(table, entry="entry", weights="w")


def longitudinal():
    table = policies.cohort(n=300).assign(x2=lambda t: t["W"] - 0.6, w=lambda t: 1 + t.index % 3)
    rules = {"never": 0, "high": policies.when_high}
    return policies.quick_fit(table, baseline=["x2"], policies=rules, weights="w", at=3)


def adopters():
    return panels.panel(n=100).rename(columns={"x": "x2"}).query("year > 2001")


def nested(law):
    outcome = law.regress("y", on=["a", "x1", "x2"])
    raised = law.regress(outcome.at(a=1, x1=law["x1"] + 0.2) ** 2, on=["x2"], where="a == 0")
    return {"squares": law.mean(raised.at()), "means": law.mean([outcome.at(a=0), outcome.at()])}


def surveyed():
    """Imputed, and with a lonely unit."""
    table = thinned(study(5, n=120)).assign(psu=np.arange(120) // 4)
    table = table.assign(x1=table["x1"].mask(table.index % 4 == 1), stratum=table["psu"] // 3)
    table.loc[table["psu"] == 29, "stratum"] = 10
    design = {"weights": "w", "cluster": "psu", "strata": "stratum", "fpc": 12}
    return quick_fit(table, **design, imputations=2, labels={"a": "Drug"})


def replicated():
    table = study(5, n=120).assign(z=lambda t: t["y"] ** 2, w=2.0)
    factors = np.random.default_rng(0).choice([0, 4.0], (20, 8)).repeat(6, axis=0)
    weights = pd.DataFrame(factors).add_prefix("r")
    design = {"weights": "w", "replicate_weights": list(weights), "replicate_method": "brr"}
    return quick_fit(table.join(weights), outcome=["y", "z"], **design)


def raced():
    """Quick and imputed, and the race dropped a learner."""
    table = study(5, n=300)
    table = table.assign(x1=table["x1"].mask(table.index % 9 == 1))
    return kdpe.fit(table, treatment="a", outcome="y", effort="quick", folds=2, imputations=2)


def graded():
    table = study(5, n=120)
    return table.assign(y=pd.qcut(table["y"], 3, labels=["low", "middle", "high"]))


FITS = {
    "survey": surveyed,
    "raced": raced,
    "outcomes": replicated,
    "ordered": lambda: quick_fit(graded()),
    "thresholds": lambda: quick_fit(graded(), binary=True, target=study(1, n=60)),
    "point": lambda: quick_fit(rare(study(n=150)), binary=True, repeats=2),
    "quantile": lambda: quick_fit(thinned(study(5, n=120)), weights="w"),
    "tuned": lambda: quick_fit(study(7), bandwidth="tune", outcome_learner=DummyRegressor()),
    "typed": typed,
    "causes": causes,
    "longitudinal": longitudinal,
    "dose": lambda: policies.quick_dose_fit(rare(policies.doses(n=150)), **LOGISTIC),
    "mediation": lambda: pathways.mediation_fit(rare(pathways.mediated(n=300)), **LOGISTIC),
    "instrument": lambda: pathways.instrument_fit(thinned(pathways.offered(n=300)), weights="w"),
    "borrowed": borrowed,
    "parameter": lambda: programs.fit_quietly(thinned(study(5, n=120)), nested, weights="w"),
    "linear": lambda: kdpe.fit_linear(
        study(5, n=120), treatment="a", outcome="y", **programs.QUICK
    ),
    "did": lambda: panels.adjusted(adopters(), covariates=["x2"], comparison="not yet"),
    "sections": lambda: panels.adjusted(adopters(), covariates=["x2"], unit=None, cluster="unit"),
    "target": lambda: quick_fit(rare(study(n=150)), binary=True, target=study(1, n=100)),
}


def write_study(folder):
    kdpe.simulate(kdpe.dgps.DGP1(), replicates=4, folder=folder / "study", **STUDY)
    # What extending the folder must give.
    longer = kdpe.simulate(kdpe.dgps.DGP1(), replicates=6, **STUDY)
    longer.estimates.to_csv(folder / "study.csv", index=False)


def write_predictions(folder):
    table = effects.study()[:60].assign(w=1 + np.arange(60) % 3, ward=np.arange(60) // 30)
    fit = effects.fit_of(table, weights="w", strata="ward")
    results = {
        "cate": fit.cate(),
        "tree": fit.policy(budget=0.4),
        "threshold": fit.policy(["age", "x"], depth=None, cost="x"),
    }
    for name, result in results.items():
        result.save(folder / f"{name}.kdpe")
        result.predict(effects.people(1, 40)).to_csv(folder / f"{name}.csv", index=False)
        (folder / f"{name}.txt").write_text(f"{result!r}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    folder = Path(sys.argv[1])
    names = sys.argv[2:]
    folder.mkdir(exist_ok=bool(names))
    for name in names or FITS:
        if writer := {"study": write_study, "predictions": write_predictions}.get(name):
            writer(folder)
            continue
        fit = FITS[name]()
        fit.save(folder / f"{name}.kdpe")
        views(fit, name).to_csv(folder / f"{name}.csv")
