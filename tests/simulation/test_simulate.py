import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtri
from scipy import stats
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax import baselines, dgps, learners
from tests.data.make import STUDY

THREE = [kdpe.ATE(), kdpe.RiskRatio(), kdpe.OddsRatio()]


@pytest.mark.parametrize(
    ("dgp", "truths", "digits"),
    [
        (dgps.DGP1, [0.123333, 1.30813, 1.64678], 5e-6),
        (dgps.DGP2, [0.238940, 1.62791, 2.65010], 5e-6),
        (dgps.TwentyCovariates, [0.1211], 1e-4),
    ],
)
def test_true_values(dgp, truths, digits):
    assert [dgp().truth(e) for e in THREE[: len(truths)]] == pytest.approx(truths, abs=digits)


def test_kang_schafer_truth_and_draws():
    z, masses = np.polynomial.hermite_e.hermegauss(40)
    risks = [np.average(1 / (1 + np.exp(s - 1.75**0.5 * z)), weights=masses) for s in (0.25, -0.25)]
    assert dgps.KangSchafer().truth(kdpe.ATE()) == pytest.approx(risks[1] - risks[0], abs=1e-5)
    means = dgps.KangSchafer().table(40_000).mean()
    assert means[["x1", "x4", "a"]].tolist() == pytest.approx([np.exp(1 / 8), 402, 0.5], rel=0.015)


def test_a_users_continuous_process():
    dgp = dgps.DGP(
        covariates=ndtri,
        propensity=lambda x: jax.nn.sigmoid(0.5 * x),
        outcome_mean=lambda x, a: a + (1 + a) * x,
        noise=1.0,
    )
    quantile = 1 + stats.norm.ppf(0.9) * (5**0.5 - 2**0.5)
    assert dgp.truth(kdpe.QuantileEffect(0.9)) == pytest.approx(quantile, abs=5e-3)
    options = {"methods": [baselines.AIPW()], "learner": learners.SplineRidge(), "progress": False}
    row = kdpe.simulate(dgp, n=200, replicates=100, **options).summary().iloc[0]
    assert abs(row.bias) < 3.5 * row.bias_mcse and row.coverage > 0.87


def test_the_default_flow_is_the_same_sharded_or_serial():
    assert jax.local_device_count() == 2
    sharded = kdpe.simulate(dgps.DGP1(), replicates=6, **STUDY).estimates
    serial = kdpe.simulate(dgps.DGP1(), replicates=5, **STUDY | {"chunk": 1}).estimates
    assert sharded["converged"].all() and set(sharded["method"]) == {"ulfs-kdpe", "aipw"}
    pd.testing.assert_frame_equal(serial, sharded.head(10), rtol=1e-7)


def test_a_summary_is_that_of_the_estimates():
    options = {"methods": [baselines.AIPW()], "learner": learners.SplineRidge(), "progress": False}
    study = kdpe.simulate(dgps.DGP1(), n=60, replicates=40, chunk=2, **options)
    summary = study.summary().set_index("estimand")
    assert summary.index.tolist() == ["ATE", "RiskRatio", "OddsRatio"]
    assert (summary["method"] == "aipw").all() and (summary["converged"] == 40).all()
    rows = study.estimates.query("estimand == 'ATE'")
    errors = rows["value"] - 0.37 / 3
    row = summary.loc["ATE"]
    assert [row.bias, row.sd, row.rmse, row.bias_mcse] == pytest.approx(
        [errors.mean(), errors.std(), np.sqrt((errors**2).mean()), errors.sem()]
    )
    assert row.coverage == np.mean(errors.abs() < 1.959964 * rows["se"])


def test_spline_ridge_does_not_see_a_rows_own_outcome(x64):
    sample = dgps.DGP1().draw(jax.random.key(0), 100)
    y = np.array(sample.outcome) + 0.5
    learn = jax.jit(
        lambda y: learners.SplineRidge()(
            kdpe.flow.Sample(sample.covariates, sample.treatment, y), 2
        )[0]
    )
    change = np.abs(learn(y + 1e-3 * (np.arange(100) == 7)) - learn(y))
    assert change[7].max() < 1e-3 * change.max()


class Fussy(LogisticRegression):
    def fit(self, x, y):
        if y.sum() == 20:
            raise RuntimeError("twenty")
        return super().fit(x, y)


def test_failed_replicates_are_counted_and_shown():
    learner = learners.ScikitLearn(
        outcome_learner=Fussy(), treatment_learner=LogisticRegression(), folds=1
    )
    options = {"methods": [baselines.AIPW()], "estimands": [kdpe.ATE()], "progress": False}
    with pytest.warns(UserWarning, match="RuntimeError: twenty"):
        study = kdpe.simulate(dgps.DGP1(), n=40, replicates=30, learner=learner, jobs=1, **options)
    expected = [k for k in range(30) if dgps.DGP1().table(40, replicate=k)["y"].sum() == 20]
    row = study.summary().iloc[0]
    assert list(study.errors) == expected and row.failed == len(expected) == 30 - row.converged
    assert np.isfinite(row.rmse) and "RuntimeError: twenty" in repr(study)


def test_the_papers_learner_does_not_depend_on_the_number_of_processes():
    options = {"n": 40, "replicates": 2, "methods": [baselines.AIPW()], "estimands": [kdpe.ATE()]}
    options |= {"learner": learners.paper_super_learner(), "progress": False}
    one, two = (kdpe.simulate(dgps.DGP1(), jobs=jobs, **options).estimates for jobs in (1, 2))
    assert one["converged"].all()
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": 3}, ValueError, "n must be"),
        ({"methods": ["tmle"]}, TypeError, "kdpe.baselines"),
        ({"methods": [baselines.TMLE(), baselines.TMLE(clip=0.1)]}, ValueError, "mapping"),
        ({"learner": LogisticRegression()}, TypeError, "ScikitLearn"),
        ({"estimands": [lambda d: d.outcome_nodes]}, ValueError, "one finite number"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        kdpe.simulate(dgps.DGP1(), **{"n": 50} | options)


def test_mistakes_in_a_process_are_named():
    parts = {"covariates": lambda u: u, "propensity": lambda x: 0.5}
    with pytest.raises(ValueError, match="`dimension` uniforms, now 1"):
        dgps.DGP(**parts, outcome_mean=lambda x, a: a * x[0] * x[1]).truth(kdpe.ATE())
    with pytest.raises(TypeError, match="jnp.where"):
        dgps.DGP(**parts, outcome_mean=lambda x, a: 0.6 if a else 0.4).truth(kdpe.ATE())
    with pytest.raises(ValueError, match="give `noise`"):
        dgps.DGP(**parts, outcome_mean=lambda x, a: a + x).truth(kdpe.ATE())
    with pytest.raises(ValueError, match="give `noise`"):
        dgps.DGP(**parts, outcome_mean=lambda x, a: a + x).table(10)
    with pytest.raises(ValueError, match="outcome is binary"):
        dgps.DGP1().truth(kdpe.QuantileEffect(0.5))
