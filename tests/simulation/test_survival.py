import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax import baselines
from tests.designs.survival.studies import ROLES, aalen_johansen

CONSTANT = kdpe.dgps.SurvivalDGP(
    covariates=lambda u: u,
    propensity=lambda x: 0.3 + 0.4 * x[0],
    hazard=lambda x, a, t: jnp.stack([0.4 - 0.2 * a, 0.1]),
    censoring=lambda x, a, t: 0.1 * t,
    end=4,
)
GLM = kdpe.learners.ScikitLearn(
    **{f"{part}_learner": LogisticRegression() for part in ("outcome", "censoring", "treatment")}
)


class Coin(kdpe.learners.AbstractLearner):
    def __call__(self, sample, arms):
        return (jnp.full((len(sample.weights), arms), 0.5),) * 2


def test_true_values_and_draws_match_closed_forms():
    risk = 0.8 * -np.expm1(-0.5 * 1.7)
    assert CONSTANT.truth(kdpe.Risk(0, at=1.7, cause=1)) == pytest.approx(risk, abs=1e-4)
    assert CONSTANT.truth(kdpe.RMST(1, at=3)) == pytest.approx(-np.expm1(-0.9) / 0.3, abs=1e-4)
    table = CONSTANT.table(6000)
    own = table[table["a"] == 0]
    assert aalen_johansen(own, 1.7, 1, np.ones(len(own))) == pytest.approx(risk, abs=0.03)
    assert np.mean(own["time"] == 4) == pytest.approx(np.exp(-2 - 0.8), abs=0.015)


def test_a_study_is_the_fits_of_its_replicates_and_resumes(tmp_path):
    estimands = [kdpe.RiskDifference(at=2, cause=1), kdpe.MedianSurvival(0)]
    options = {"n": 300, "chunk": 2, "learner": GLM, "estimands": estimands, "jobs": 1}
    options |= {"methods": [baselines.ULFS(), baselines.Unadjusted()], "folder": tmp_path}
    kdpe.simulate(CONSTANT, replicates=2, **options)
    rows = kdpe.simulate(CONSTANT, replicates=4, **options).estimates.query("replicate == 3")
    table = CONSTANT.table(300, replicate=3)
    plain = [aalen_johansen(own, 2, 1, np.ones(len(own))) for _, own in table.groupby("a")]
    assert rows["value"].iloc[2] == pytest.approx(plain[1] - plain[0]) and rows["converged"].all()
    # The folds differ.
    learners = {name: value for name, value in vars(GLM).items() if value is not None}
    fitted = kdpe.fit_survival(table, **ROLES, **learners).estimate(estimands)
    assert np.all(np.abs(rows["value"].iloc[:2] - fitted.value) < 0.3 * fitted.se)
    np.testing.assert_allclose(rows["se"].iloc[:2], fitted.se, rtol=0.15)


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (CONSTANT, {"learner": Coin()}, "fits only one treatment"),
        (CONSTANT, {"estimands": [kdpe.ATE()]}, "names no time"),
        (CONSTANT, {"estimands": [kdpe.RMST(0, at=5)]}, "past the follow-up"),
        (CONSTANT, {"methods": [baselines.AutoDML()], "learner": GLM}, "takes no survival"),
        (kdpe.dgps.DGP1(), {"learner": GLM}, "has no censoring"),
        (kdpe.dgps.DGP1(), {"estimands": [kdpe.RiskRatio(at=1)]}, "needs times to an event"),
    ],
)
def test_what_does_not_go_together_is_refused(process, options, message):
    with pytest.raises(ValueError, match=message):
        kdpe.simulate(process, n=300, replicates=2, jobs=1, **options)


def test_a_process_may_hold_arrays_and_its_hazard_is_checked():
    def hazard(rates, x, a, t):
        return rates @ jnp.stack([1 - a, a])

    def process(*rates):
        return dataclasses.replace(CONSTANT, hazard=eqx.Partial(hazard, np.array(rates)))

    assert process(0.5, 0.2).truth(kdpe.Survival(1, at=2)) == pytest.approx(np.exp(-0.4))
    with pytest.raises(ValueError, match="must not be negative"):
        process(0.5, -0.2).table(10)
