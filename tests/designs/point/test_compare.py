import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit

import kdpe_jax as kdpe
from tests.helpers import ate, quick_fit, study

METHODS = ["ulfs-kdpe", "tmle", "aipw", "plug-in", "unadjusted"]


def parts(fit, table):
    """Each row's predictions and residual, and the inverse probability of where it was seen."""
    given = fit.predictions()
    q = given["outcome"].to_numpy()
    reach = given["propensity"].to_numpy()
    reach = reach * (given["observed"].to_numpy() if "observed" in given else 1)
    seen = (table[["a"]].to_numpy() == np.arange(q.shape[1])) & table[["y"]].notna().to_numpy()
    return q, table[["y"]].fillna(0).to_numpy(), seen / reach, reach


def test_a_binary_outcome_matches_the_textbook_formulas():
    table = study(binary=True)
    fit = quick_fit(table, binary=True)
    q, y, inverse, reach = parts(fit, table)

    def targeted(epsilon):
        return expit(logit(q) + epsilon / reach)

    steps = [brentq(lambda e, k=k: inverse[:, k] @ (y - targeted(e))[:, k], -2, 2) for k in (0, 1)]
    scores = q + inverse * (y - q)
    groups = table.groupby("a")["y"]
    means = [targeted(np.array(steps)).mean(0), scores.mean(0), q.mean(0), groups.mean().to_numpy()]
    found = fit.compare()
    assert found.index.tolist() == METHODS and found["converged"].all()
    np.testing.assert_allclose(found["value"], [ate(fit).value, *np.diff(means)[:, 0]], rtol=1e-7)
    assert found.loc["aipw", "se"] == pytest.approx(np.diff(scores).std() / np.sqrt(250))
    assert found.loc["unadjusted", "se"] == pytest.approx(np.hypot(*groups.sem(ddof=0)))
    ratios = fit.compare(kdpe.RiskRatio(), level=0.9)
    np.testing.assert_allclose(ratios["value"].iloc[1:], [m[1] / m[0] for m in means], rtol=1e-7)
    ratio = ratios.loc["aipw"]
    spread = np.diff(scores / means[1]).std() / np.sqrt(250)
    assert ratio.se == pytest.approx(ratio.value * spread)
    assert ratio.high == pytest.approx(ratio.value * np.exp(1.644854 * ratio.se / ratio.value))


def test_weights_clusters_repeats_and_missing_outcomes_reach_every_method():
    table = study().assign(w=1 + np.arange(250) % 3, site=np.arange(250) // 5)
    table.loc[np.random.default_rng(0).random(250) < 0.2, "y"] = np.nan
    fit = quick_fit(table, weights="w", cluster="site")
    q, y, inverse, _ = parts(fit, table)
    scores = np.diff(q + inverse * (y - q))[:, 0]
    share = table["w"] / table["w"].sum()
    sums = (share * (scores - share @ scores)).groupby(table["site"]).sum()
    found = fit.compare(clip=0)
    assert found.loc["aipw", "value"] == pytest.approx(share @ scores)
    assert found.loc["aipw", "se"] == pytest.approx(np.sqrt(sums @ sums * 50 / 49))
    raw = [np.average(g["y"], weights=g["w"]) for _, g in table.dropna().groupby("a")]
    assert found.loc["unadjusted", "value"] == pytest.approx(raw[1] - raw[0])

    twice = quick_fit(table, weights="w", cluster="site", repeats=2)
    plug_ins = [share @ twice.predictions(repeat=k)["outcome"].diff(axis=1)[1] for k in (0, 1)]
    assert twice.compare().loc["plug-in", "value"] == pytest.approx(np.mean(plug_ins))
    assert plug_ins[0] != plug_ins[1]


def test_tmle_solves_the_score_of_any_estimand():
    table = study()
    fit = quick_fit(table)
    for estimand in (kdpe.ATT(), kdpe.QuantileEffect(0.5)):
        found = fit.compare(estimand)
        assert found["converged"].all()
        assert abs(found["value"]["tmle"] - found["value"]["aipw"]) < 0.5 * found["se"]["aipw"]
    medians = table.groupby("a")["y"].median()
    assert found["value"]["unadjusted"] == pytest.approx(medians[1] - medians[0], abs=0.1)


def test_clipping_is_reported_and_bad_arguments_are_named():
    fit = quick_fit(study())
    tight = fit.compare(clip=0.3)
    assert ["raised to 0.3" in text for text in tight["warnings"]] == [0, 1, 1, 0, 0]
    assert tight["value"]["aipw"] != fit.compare()["value"]["aipw"]
    for call, error, message in [
        (lambda: fit.compare(clip=0.6), ValueError, "clip must be"),
        (lambda: fit.compare([kdpe.ATE()]), TypeError, "one estimand at a time"),
        (lambda: fit.influence(lambda d: d.weights @ d.outcome_mean), ValueError, "one number"),
        (lambda: fit.predictions(repeat=1), ValueError, "repeat must be below"),
        (lambda: fit.plot("balance", estimand=kdpe.ATT()), ValueError, "take an estimand"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_predictions_and_influence_follow_the_tables_rows():
    table = study().sample(frac=1, random_state=0).rename(index="row {}".format)
    table["a"] = table["a"].map({0: "usual", 1: "new"})
    fit = quick_fit(table)
    given = fit.predictions()
    influence = fit.influence(kdpe.ATE())
    assert given.index.equals(table.index) and influence.index.equals(table.index)
    assert np.linalg.norm(influence) / 250 == pytest.approx(ate(fit).se)
    part = fit.subgroup("x2 > 0")
    assert part.predictions().equals(given[table["x2"] > 0])
    assert np.linalg.norm(part.influence()) / len(part.influence()) == pytest.approx(ate(part).se)
    again = quick_fit(table, outcome_predictions=given["outcome"], propensity=given["propensity"])
    pd.testing.assert_frame_equal(again.summary(), fit.summary())

    # A row's influence changes with its outcome as the estimate does, over the number of rows.
    def moved(change):
        changed = table.assign(y=table["y"] + change * (table.index == "row 7"))
        return quick_fit(
            changed, outcome_predictions=given["outcome"], propensity=given["propensity"]
        )

    up = moved(1)
    down = moved(-1)
    slope = (up.influence() - down.influence())["row 7"] / 250
    assert slope == pytest.approx(ate(up).value - ate(down).value, rel=0.25)
