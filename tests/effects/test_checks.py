import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kdpe_jax.effects._checks import Ranking
from kdpe_jax.effects._sample import inflation
from tests.effects.studies import N, conditional, effect_of, fitted, study

TRUTH = effect_of(study())


def test_the_checks_see_real_variation():
    cate = conditional()
    assert cate.p_value < 1e-6 and cate.calibration().value == pytest.approx(1, abs=0.2)
    groups = cate.groups(3)
    np.testing.assert_allclose(groups["value"], [-1, -1, 2], atol=0.4)
    assert groups["share"] @ groups["value"] == pytest.approx(cate.average.value)
    table = cate.importance()
    assert table.index[-1] == "x" and table.loc["x", "share"] < 0.02
    # Each covariate's total index is 9 p (1 - p) q, where it has the chance p and the other q.
    np.testing.assert_allclose(table.loc[["age", "region", "x"], "value"], [1.5, 1, 0], atol=0.35)
    np.testing.assert_allclose(cate.along("region")["value"], [0.5, -1, 0.5], atol=0.35)
    assert cate.along("age")["at"].is_monotonic_increasing


def test_a_useless_score_passes_none():
    noise = np.random.default_rng(0).normal(size=N)
    assert conditional().calibration(noise).p_value > 0.05 < conditional().rate(noise).p_value
    assert conditional().rate(against=noise).ci[0] > 0


def test_a_scores_slope_and_groups_are_least_squares():
    cate = conditional()
    scores = cate._evidence.scores
    roots = np.sqrt(cate._evidence.precision)
    design = np.column_stack([roots, roots * TRUTH])
    solver = np.linalg.pinv(design)
    residuals = (scores * roots - design @ solver @ (scores * roots)) / (
        1 - np.diag(design @ solver)
    )
    slope = cate.calibration(TRUTH)
    expected = [solver[1] @ (scores * roots), np.linalg.norm(solver[1] * residuals)]
    np.testing.assert_allclose([slope.value, slope.se], expected)
    by_truth = pd.Series(scores).groupby(TRUTH).agg(["mean", "sem"])
    np.testing.assert_allclose(cate.groups(score=TRUTH)[["value", "se"]], by_truth)


@given(st.integers(0, 1000), st.sampled_from([3, 1000]))
def test_the_rate_is_grfs(seed, distinct):
    rng = np.random.default_rng(seed)
    priority = rng.integers(distinct, size=40)
    scores = rng.normal(size=40)
    averaged = pd.Series(scores).groupby(priority).transform("mean").to_numpy()
    counts = np.arange(1, 41)
    toc = np.cumsum(averaged[np.argsort(-priority)]) / counts - scores.mean()
    ranking = Ranking(priority)
    assert ranking.rate(np.ones(40), scores, is_qini=False) == pytest.approx(toc.mean())
    assert ranking.rate(np.ones(40), scores, is_qini=True) == pytest.approx(toc @ counts / 40**2)
    weights = rng.integers(1, 4, 40)
    copies = Ranking(np.repeat(priority, weights))
    expected = copies.gains(np.ones(weights.sum()), np.repeat(scores, weights), counts / 40)
    np.testing.assert_allclose(ranking.gains(weights, scores, counts / 40), expected, atol=1e-12)


def test_the_rates_error_under_a_random_ranking_has_its_closed_form():
    noise = np.random.default_rng(1).normal(size=N)
    se = conditional()._evidence.scores.std() / np.sqrt(N)
    assert conditional().rate(noise).se == pytest.approx(se, rel=0.2)
    assert conditional().rate(noise, weighting="qini").se == pytest.approx(se / 12**0.5, rel=0.2)


def test_the_curves_of_the_true_effect():
    curves = conditional().curves(TRUTH)
    toc = curves.loc["toc"]
    assert (
        toc.loc[0.2, "low"] < 2 - TRUTH.mean() < toc.loc[0.2, "high"] and toc.loc[1, "value"] == 0
    )
    np.testing.assert_allclose(curves.loc["qini", "value"], toc["value"] * toc.index)
    assert (toc["band_low"] <= toc["low"]).all()


def test_where_lower_is_better_the_ranking_turns_and_the_effects_do_not():
    lower = fitted().cate(better="lower")
    pd.testing.assert_frame_equal(lower.predict(), conditional().predict())
    assert lower.rate().ci[0] > 0 and "Lower outcomes" in repr(lower)
    assert lower.rate("age").value == pytest.approx(-conditional().rate("age").value)


def test_only_a_prediction_of_noise_has_its_variance_doubled():
    noise = np.random.default_rng(0).normal(size=(5, 2000))
    without = (noise.sum(axis=0) - noise) / 4
    weights = np.ones(2000)
    assert inflation(without, weights) == pytest.approx(2, abs=0.25)
    assert inflation(without + 10, weights) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: c.rate(np.ones(5)), "each of the table's 600 rows"),
        (lambda c: c.rate("region"), "'region' is not one"),
        (lambda c: c.rate(np.ones(N)), "ranks nobody"),
        (lambda c: c.rate(study()["age"][::-1]), "different index"),
        (lambda c: c.groups(score=study()["age"].mask(lambda v: v > 79)), "missing in row"),
        (lambda c: c.calibration(study()["region"]), "holds labels"),
        (lambda c: c.rate(weighting="toc"), "weighting must be"),
        (lambda c: c.rate(c.predict(study())["effect"]), "own prediction"),
        (lambda c: c.groups(score=-c.predict()["effect"]), "own prediction"),
        (lambda c: c.groups(100), "at most 60"),
        (lambda c: c.along("y"), "must be one of"),
        (lambda c: c.plot("toc"), "kind must be"),
        (lambda c: c.plot("importance", score="age"), "Only the plot 'checks'"),
    ],
)
def test_what_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(conditional())


def test_the_plots_draw_the_tables():
    cate = conditional()
    groups = cate.plot(score="age").axes[0].lines[0]
    np.testing.assert_allclose(groups.get_ydata(), cate.groups(score="age")["value"])
    panels = cate.plot("covariates", covariates=["region", "age"]).axes
    assert [axes.get_xlabel() for axes in panels] == ["region", "age"]
    bars = cate.plot("importance").axes[0].patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], 100 * cate.importance()["share"])
