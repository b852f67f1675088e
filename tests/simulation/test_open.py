"""Grids, generators and estimators in plain Python, and plasmodes."""

import pickle

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax import baselines, dgps, learners
from kdpe_jax.simulation import _program
from tests.data.make import STUDY

LINEAR = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
QUICK = {"learner": learners.SplineRidge(), "jobs": 1}


def draw(rng, n):
    x = rng.normal(size=n)
    site = rng.choice(["north", "south", "rare"], n, p=[0.5, 0.49, 0.01])
    a = rng.logistic(size=n) < x
    y = 2 * a + x + (site == "south") + rng.normal(size=n)
    if x[0] > 1.5:
        raise RuntimeError("unlucky")
    y[rng.logistic(size=n) < x + a - 2.5] = np.nan
    return pd.DataFrame({"x": x, "site": site, "a": np.where(a, "drug", "control"), "y": y})


def difference(table):
    if len(table) > 100 and table.iloc[0, 0] < 0.2:
        raise ZeroDivisionError("mine")
    arms = table.groupby("a")["y"]
    return arms.mean().diff().iloc[-1], (arms.sem() ** 2).sum() ** 0.5


CRUDE = baselines.Function("crude", difference)


def test_a_grid_is_its_studies_and_resumes_and_grows(tmp_path):
    processes = {"mild": dgps.DGP1(), "hard": dgps.DGP2()}
    options = {"methods": [baselines.AIPW(), CRUDE], "replicates": 4, **QUICK}
    kdpe.simulate(processes, n=[60], folder=tmp_path, **options | {"replicates": 2})
    with pytest.warns(kdpe.ConvergenceWarning, match="Method 'crude': ZeroDivisionError: mine"):
        study = kdpe.simulate(processes, n=[120, 60], folder=tmp_path, **options)
    alone = kdpe.simulate(dgps.DGP2(), n=60, **options)
    own = study.estimates.query("dgp == 'hard' and n == 60").drop(columns=["dgp", "n"])
    pd.testing.assert_frame_equal(own.reset_index(drop=True), alone.estimates, rtol=1e-7)
    assert study.truth["hard"] == alone.truth
    assert own.query("method == 'crude'")["estimand"].tolist() == ["ATE"] * 4
    table = dgps.DGP2().table(60, replicate=3)
    assert own[["value", "se"]].iloc[-1].tolist() == pytest.approx(difference(table))

    failing = [
        (name, 120, k)
        for name, process in processes.items()
        for k in range(4)
        if process.table(120, replicate=k)["x1"][0] < 0.2
    ]
    summary = study.summary().set_index(["method", "dgp", "n", "estimand"])
    assert list(study.errors) == failing and summary["failed"]["crude"].sum() == len(failing)
    assert not summary["failed"]["aipw"].any()
    with pytest.raises(ValueError, match="holds other files"):
        kdpe.simulate(dgps.DGP1(), n=60, folder=tmp_path, **options)


@pytest.mark.parametrize("learner", [learners.SplineRidge(), learners.ScikitLearn(**LINEAR)])
def test_a_generator_may_fail_and_have_labels_and_gaps(learner):
    process = dgps.Function(draw, treatment="a", outcome="y", truth=2.0)
    with pytest.warns(kdpe.ConvergenceWarning, match="Drawing: RuntimeError: unlucky"):
        study = kdpe.simulate(
            process, n=200, replicates=40, methods=[baselines.AIPW()], learner=learner, jobs=1
        )
    unlucky = [k for k in range(40) if np.random.default_rng([0, k, 1]).normal() > 1.5]
    row = study.summary().iloc[0]
    assert list(study.errors) == unlucky and row.failed == len(unlucky)
    assert abs(row.bias) < 3.5 * row.bias_mcse and row.coverage > 0.8


def test_a_study_says_which_levels_it_compares(tmp_path):
    def relabelled(rng, n):
        return draw(rng, n).replace({"control": "placebo"})

    process = dgps.Function(relabelled, treatment="a", outcome="y", truth=-2.0)
    study = kdpe.simulate(process, n=200, replicates=1, methods=[baselines.AIPW()], **QUICK)
    study.report(tmp_path / "study.html")
    assert "placebo against drug" in (tmp_path / "study.html").read_text()
    assert "ATE is placebo against drug" in repr(study)
    assert study.estimates["low"].item() < -2 < study.estimates["value"].item() < 0

    columns = {"x": lambda t, u: u, "d": lambda t, u: t["x"] + u, "y": lambda t, u: t["d"] + u}
    dose = dgps.Equations(columns, dose="d", outcome="y", covariates=["x"])
    slope = baselines.Function("slope", lambda t: (t["y"].mean(), 1))
    assert " against " in repr(kdpe.simulate(dose, n=20, replicates=2, methods=[slope], jobs=1))


def test_a_generators_labels_may_not_change_between_samples():
    def renamed(rng, n):
        table = draw(np.random.default_rng(0), n)
        return table.assign(site=[f"site {k}" for k in rng.integers(1000) + np.arange(n) % 2])

    process = dgps.Function(renamed, treatment="a", outcome="y", truth=2.0)
    with pytest.warns(kdpe.ConvergenceWarning, match="same labels in every sample"):
        study = kdpe.simulate(
            process, n=2048, replicates=2, seed=1, methods=[baselines.AIPW()], **QUICK
        )
    assert study.estimates["value"].isna().all()


def test_an_estimators_own_interval_is_kept_and_saved(tmp_path):
    def clustered(table):
        table = table.assign(group=np.arange(len(table)) % 5)
        fit = kdpe.fit(table, treatment="a", outcome="y", cluster="group", rank=16, **LINEAR)
        return fit.estimate(kdpe.ATE())

    methods = [
        baselines.Function("t", clustered),
        baselines.Function("ends", lambda t: (0, 1, -1, 5)),
    ]
    options = {"n": 150, "replicates": 1, "methods": methods, "folder": tmp_path, "jobs": 1}
    kdpe.simulate(dgps.DGP1(), **options)
    first, second = kdpe.simulate(dgps.DGP1(), **options).estimates.itertuples()
    assert first.high - first.value > 2.5 * first.se and (second.low, second.high) == (-1, 5)


SETTINGS = {"factor": 1.0}


def test_a_folder_notices_an_estimator_that_has_changed(tmp_path, monkeypatch):
    methods = [CRUDE, baselines.Function("scaled", lambda t: (t["y"].mean(), SETTINGS["factor"]))]
    options = {"n": 50, "replicates": 2, "methods": methods, "folder": tmp_path, "jobs": 1}
    kdpe.simulate(dgps.DGP1(), **options)
    kdpe.simulate(dgps.DGP1(), **options)
    monkeypatch.setitem(SETTINGS, "factor", 0.1)
    with pytest.warns(kdpe.InputWarning, match="^'scaled' no longer gives"):
        study = kdpe.simulate(dgps.DGP1(), **options)
    assert "'scaled' no longer gives" in repr(study)


def test_what_would_mislead_in_a_users_functions_is_said():
    def seeded(_, n):
        return {"a": np.arange(n) % 2, "y": np.random.default_rng(0).normal(size=n)}

    process = dgps.Function(seeded, treatment="a", outcome="y", truth=0.0)
    with pytest.warns(kdpe.InputWarning, match="same ATE on every replicate"):
        kdpe.simulate(process, n=20, replicates=5, methods=[CRUDE], jobs=1)

    errors = iter([1, np.nan, 1, 1])
    gaps = baselines.Function("gaps", lambda t: (t["y"].mean(), next(errors)))
    with pytest.warns(kdpe.InputWarning, match="'gaps' have no interval"):
        study = kdpe.simulate(dgps.DGP1(), n=20, replicates=4, methods=[gaps], jobs=1)
    assert study.summary()[["no_interval", "coverage"]].values.tolist() == [[1, 0.75]]

    both = ["ATE", "RiskRatio"]
    pairs = baselines.Function("pairs", lambda t: [(0.3, 0.1), (1.5, 0.6)], estimands=both)
    with pytest.warns(kdpe.ConvergenceWarning, match="not a pair for each estimand"):
        kdpe.simulate(dgps.DGP1(), n=20, replicates=1, methods=[pairs], jobs=1)

    noisy = dgps.DGP(
        covariates=lambda u: u,
        propensity=lambda x: 0.5,
        outcome_mean=lambda x, a: a * np.random.default_rng().normal(),
        noise=1.0,
    )
    with pytest.raises(ValueError, match="random numbers of its own"):
        kdpe.simulate(noisy, n=20)


def test_a_generator_of_another_design_gives_what_its_equations_do():
    equations = dgps.Encouragement()
    tables = iter([equations.table(100, replicate=k) for k in [*range(40), 0, 1]])
    roles = equations.roles
    generator = dgps.Function(lambda rng, n: next(tables), truth=1.2, **roles)
    options = {"n": 100, "replicates": 2, "methods": [baselines.AIPW()], **QUICK}
    given, drawn = (kdpe.simulate(one, **options).estimates for one in (generator, equations))
    pd.testing.assert_frame_equal(given, drawn, rtol=1e-3)


def test_python_runs_alike_in_any_number_of_processes():
    def noisy(table):
        return table["y"].mean() + np.random.normal(), 1.0

    process = dgps.Function(draw, treatment="a", outcome="y", truth=2.0)
    options = {"n": 30, "replicates": 3, "methods": [baselines.Function("noisy", noisy)]}
    one, two = (kdpe.simulate(process, jobs=jobs, **options).estimates for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert one["value"].nunique() == 3


@pytest.mark.parametrize("is_binary", [False, True])
def test_a_plasmode_has_the_tables_rows_and_confounding_and_the_effect_asked_for(is_binary):
    table = draw(np.random.default_rng(0), 1500).dropna()
    given = LINEAR
    if is_binary:
        table["y"] = 1 * (table["y"] > 1.5)
        given = LINEAR | {"outcome_learner": LogisticRegression()}
    table["a"] = pd.Categorical(table["a"], ["drug", "control"])
    process = dgps.Plasmode(table, treatment="a", outcome="y", effect=-0.2, **given)
    assert process.truth(kdpe.ATE(treated="control")) == pytest.approx(-0.2)
    sample = process.table(20_000)
    assert sample["x"].isin(table["x"]).all() and set(sample["site"]) == set(table["site"])
    by_arm = [one.groupby("a", observed=True)["x"].mean() for one in (sample, table)]
    pd.testing.assert_series_equal(*by_arm, atol=0.05)
    study = kdpe.simulate(process, n=400, replicates=60, methods=[baselines.AIPW()], **QUICK)
    row = study.summary().iloc[0]
    assert abs(row.bias) < 3.5 * row.bias_mcse and row.coverage > 0.85
    with pytest.raises(ValueError, match="difference in risk" if is_binary else "only its"):
        dgps.Plasmode(table, treatment="a", outcome="y", effect=2, **given).truth(
            kdpe.QuantileEffect(0.5)
        )


def test_tuning_in_a_study_finds_what_a_constant_learner_missed():
    process = dgps.DGP(
        dimension=3,
        covariates=lambda u: 6 * u - 3,
        propensity=lambda x: 0.5 + 0.35 * jax.numpy.sin(2 * x[0]),
        outcome_mean=lambda x, a: a + 2 * jax.numpy.sin(2 * x[0]),
        noise=0.5,
    )
    blind = learners.ScikitLearn(**LINEAR | {"outcome_learner": DummyRegressor()})
    methods = {"tuned": baselines.ULFS(bandwidth="tune"), "plain": baselines.ULFS()}
    study = kdpe.simulate(process, n=400, replicates=4, methods=methods, learner=blind, jobs=1)
    tuned, plain = study.summary()["rmse"]
    assert tuned < 0.2 and plain > 1


def test_mixed_precision_moves_estimates_a_little():
    double, mixed = (
        kdpe.simulate(dgps.DGP1(), replicates=6, precision=kind, **STUDY).estimates
        for kind in ("double", "mixed")
    )
    moved = (mixed["value"] - double["value"]).abs() / double["se"]
    assert mixed["converged"].all() and moved.min() > 1e-10 and moved.max() < 0.02


def test_a_chunk_is_sized_to_memory_and_halved_when_that_runs_out(monkeypatch):
    options = {"n": 40, "replicates": 16, "methods": [baselines.PlugIn()], **QUICK}
    usual = kdpe.simulate(dgps.DGP1(), **options).estimates
    sizes = []
    programs = []
    compile_it = _program.Program._compile
    run = _program.Program._in_pieces

    def compiled(program, width, given):
        programs.append(program)
        sizes.append((width, compile_it(program, width, given)))
        return sizes[-1][1]

    def cramped(program, *arguments):
        if program.width > limit:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(program, *arguments)

    monkeypatch.setattr(_program, "is_on_cpu", lambda: False)
    monkeypatch.setattr(_program, "spare_bytes", lambda: 2 * sizes[0][1] + 1)
    monkeypatch.setattr(_program.Program, "_compile", compiled)
    monkeypatch.setattr(_program.Program, "_in_pieces", cramped)
    limit = 2
    pd.testing.assert_frame_equal(kdpe.simulate(dgps.DGP1(), **options).estimates, usual)
    # On two devices: one each to measure, two each as memory allows, and then half of that.
    assert pickle.loads(cloudpickle.dumps(programs[0])).width is None
    assert [width for width, _ in sizes] == [2, 4, 2] and sizes[1][1] > 1.5 * sizes[0][1]
    limit = 0
    with pytest.raises(MemoryError, match="One replicate of n = 40"):
        kdpe.simulate(dgps.DGP1(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": "mixed"}, "needs a learner in JAX"),
        ({"precision": "single"}, '"double" or "mixed"'),
        ({"n": []}, "n must be"),
        ({"methods": [baselines.Function("f", len, estimands=["ATT"])]}, "estimands are"),
        ({"estimands": [kdpe.ATT()]}, "no true value of ATT"),
        ({"learner": learners.ScikitLearn(instrument_learner=1)}, "has no instrument"),
    ],
)
def test_what_would_have_no_effect_is_refused(options, message):
    process = dgps.Function(draw, treatment="a", outcome="y", truth=2.0)
    with pytest.raises(ValueError, match=message):
        kdpe.simulate(process, **{"n": 50} | options)
