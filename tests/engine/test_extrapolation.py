"""Under poor overlap every design with arms borrows, widens its interval and names a remedy."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy.special import expit

import kdpe_jax as kdpe
from kdpe_jax.estimation import CrossFitEstimator, computing
from tests.engine.studies import STUDIES, N, coin, draw, fitted

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
ARMED = [design for design in STUDIES if design != "dose"]


@functools.cache
def steep(design):
    return STUDIES[design].fit(steepness=3.5)


def from_start(fit, start):
    """The same fit, with these predictions as they are."""
    repeat = fit._repeats[0]
    design = type(repeat.design)(repeat.data, dataclasses.replace(start, starts=()), repeat.recipe)
    with computing():
        return type(fit)([CrossFitEstimator(design)], fit._settings)


@pytest.mark.parametrize("design", ARMED)
def test_the_variance_gains_the_squared_distance_to_each_rival(design):
    assert not fitted(design)._repeats[0].predictions.starts
    fit = steep(design)
    effect = STUDIES[design].effect
    predictions = fit._repeats[0].predictions
    found = fit.estimate(effect)
    alone = from_start(fit, predictions.start).estimate(effect)
    moves = [
        from_start(fit, one).estimate(effect).value - alone.value for one in predictions.rivals
    ]
    assert found.value == alone.value and found.se > alone.se
    # A ratio's moves are taken to first order.
    assert np.sqrt(found.se**2 - alone.se**2) == pytest.approx(np.linalg.norm(moves), rel=0.15)
    assert abs(found.value - STUDIES[design].truth()[0]) < 3 * found.se


@pytest.mark.parametrize("design", ARMED)
def test_the_comparators_keep_the_learners_own_predictions_and_a_file_keeps_all(design, tmp_path):
    fit = steep(design)
    effect = STUDIES[design].effect
    table = fit.compare(effect)
    raw = from_start(fit, fit._repeats[0].predictions).compare(effect)
    np.testing.assert_allclose(table["value"][1:], raw["value"][1:])
    assert table["value"].iloc[0] != raw["value"].iloc[0]
    fit.save(tmp_path / "fit")
    loaded = kdpe.load(tmp_path / "fit").estimate(effect)
    np.testing.assert_allclose([loaded.value, loaded.se], table[["value", "se"]].iloc[0], rtol=1e-8)


@pytest.mark.parametrize("design", [design for design in ARMED if design != "longitudinal"])
def test_the_warning_gives_a_share_and_a_remedy_that_works(design):
    effect = STUDIES[design].effect
    (warning,) = (text for text in steep(design).estimate(effect).warnings if "subgroup" in text)
    assert "%" in warning and 'fit.subgroup("with overlap")' in warning
    assert " ".join(str(steep(design)).split()).count("fit.subgroup(") == 1
    within = steep(design).subgroup("with overlap")
    assert "subgroup" not in str([within.warnings, within.estimate(effect).warnings])
    # A propensity of 0.1 to 0.9 is x3 within about 0.63 of 0.
    x3 = np.abs(draw(0)[0]["x3"])
    kept = within._data.weights > 0
    assert kept[x3 < 0.3].all() and not kept[x3 > 1.2].any()


@pytest.mark.parametrize("design", ["longitudinal", "dose"])
def test_policies_have_no_rows_with_overlap_to_pick(design):
    with pytest.raises(ValueError, match="choose a policy nearer"):
        fitted(design).subgroup("with overlap")


@functools.cache
def misled():
    """The effect is 1 throughout, and the predictions are far off wherever an arm has no rows."""
    table, _, rng = draw(0)
    x3 = table["x3"].to_numpy()
    propensity = expit(3.5 * x3)
    table["a"] = coin(rng, 3.5 * x3)
    table["y"] = x3 + table["a"] + 0.3 * rng.normal(size=N)
    away = (np.arange(2) - propensity[:, None]) * x3[:, None] ** 2
    given = {"outcome_predictions": x3[:, None] + np.arange(2) + away, "propensity": propensity}
    return table, given, kdpe.fit(table, treatment="a", outcome="y", rank=16, **given)


def test_a_learner_that_strays_where_an_arm_has_no_rows_is_not_believed():
    *_, fit = misled()
    found = fit.estimate(kdpe.ATE())
    blind = from_start(fit, fit._repeats[0].predictions).estimate(kdpe.ATE())
    assert abs(blind.value - 1) > 4 * blind.se
    assert abs(found.value - 1) < min(2 * found.se, abs(blind.value - 1) / 3)


def test_the_bootstrap_and_the_analyses_count_what_is_unsettled():
    *_, fit = misled()
    alone = from_start(fit, fit._repeats[0].predictions.start)

    def errors(one):
        low, high = one.sensitivity().bounds(0, 0)[["low", "high"]]
        resampled = one.bootstrap(kdpe.ATE(), replicates=40, progress=False)
        constant = one.heterogeneity(["x1"]).coefficients()["se"].iloc[0]
        return np.array([(high - low) / 3.92, resampled.se, constant])

    whole, part = (one.estimate(kdpe.ATE()).se for one in (fit, alone))
    gained = np.sqrt(errors(fit) ** 2 - errors(alone) ** 2)
    np.testing.assert_allclose(gained, np.sqrt(whole**2 - part**2), rtol=0.4)


def test_a_study_borrows_as_a_fit_does(x64):
    table, given, fit = misled()
    sample = kdpe.flow.Sample(*(table[k].to_numpy() for k in (["x1", "x2", "x3"], "a", "y")))
    propensity = np.column_stack([1 - given["propensity"], given["propensity"]])
    initial = kdpe.flow.initial_density(
        sample, propensity=propensity, outcome_mean=given["outcome_predictions"], nodes=96
    )
    method = kdpe.baselines.ULFS(rank=16)
    value, se, converged = jax.jit(lambda *both: method(*both, [kdpe.ATE()]))(initial, sample)
    found = fit.estimate(kdpe.ATE())
    assert converged[0] and value[0] == pytest.approx(found.value, abs=0.1 * found.se)
    assert se[0] == pytest.approx(found.se, rel=0.1)
