import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import expit

import kdpe_jax as kdpe
from kdpe_jax.analyses._e_value import RiskRatioOf
from tests.helpers import ate, quick_fit, study

NASTY = r"<b>$\cost$"


@pytest.fixture(scope="module")
def fit():
    table = study(binary=True)
    table = table.assign(a=table["a"].map({0: "$0-$5", 1: "_$5^{"})).rename(columns={"x1": NASTY})
    return quick_fit(table, binary=True)


def test_the_flows_weights_balance_the_arms():
    table = study()
    fit = quick_fit(study())
    groups = table.groupby("a")["x1"]
    balance = fit.balance()
    before = groups.mean().diff().iloc[1] / np.sqrt(groups.var(ddof=0).mean())
    assert balance.loc["x1", "before"] == pytest.approx(before) and before > 0.4
    # The flow stops short of exact balance, but leaves less than randomising would by chance.
    assert balance["after"].abs().max() < np.sqrt((1 / groups.size()).sum())
    known = quick_fit(table, propensity=expit(0.7 * table["x1"]), stop=1e-12)
    assert known.balance()["after"].abs().max() < 0.03
    overlap = fit.overlap()
    assert (overlap["effective_size"] / overlap["rows"]).between(0.6, 0.97).all()


def test_poor_overlap_warns_for_the_ate_but_not_the_att():
    table = study()
    probability = np.where(table["x1"] > 0, 0.5, 1e-4)
    table["a"] = np.random.default_rng(1).random(250) < probability
    with pytest.warns(UserWarning, match="Poor overlap"):
        fit = quick_fit(table, propensity=probability)
    assert "rests on extrapolation" in ate(fit).warnings
    assert fit.estimate(kdpe.ATT()).warnings == ()


def test_e_values(fit):
    # VanderWeele and Ding's worked example: 3.9 (1.8 to 8.7) gives 7.2 and 3.0, cut to a decimal.
    def e_value_of(*ratio):
        return RiskRatioOf("", *ratio).e_value

    assert e_value_of(3.9, 1.8, 8.7) == pytest.approx((7.26, 3.0), abs=0.005)
    assert e_value_of(1 / 3.9, 1 / 8.7, 1 / 1.8) == pytest.approx(e_value_of(3.9, 1.8, 8.7))
    assert e_value_of(1.2, 0.9, 1.6).interval == 1
    ratio = fit.estimate(kdpe.RiskRatio()).value
    assert fit.e_value().estimate == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_a_continuous_outcomes_e_value_uses_the_standardised_difference():
    table = study().assign(y=lambda t: 50 - 7 * t["y"])
    fit = quick_fit(table)
    effect = fit.estimate(kdpe.ATE())
    ratios = np.exp(-0.91 * np.array([effect.value, effect.ci[1]]) / table["y"].std())
    assert fit.e_value() == pytest.approx(ratios + np.sqrt(ratios * (ratios - 1)))


def test_the_trace_ends_at_the_estimate(fit):
    trace = fit.trace()
    assert trace["estimate"].iloc[-1] == pytest.approx(ate(fit).value)
    assert trace["score"].iloc[-1] == pytest.approx(0.01 / 250**2, rel=1e-4)


@pytest.mark.parametrize("kind", ["effects", "overlap", "balance", "learners", "flow", "compare"])
def test_plots_keep_labels_as_text(fit, kind):
    figure = fit.plot(kind)
    figure.canvas.draw()  # Raises if a label is taken for mathematics.
    texts = [text.get_text() for text in figure.findobj(plt.Text)]
    expected = {"effects": "Risk ratio", "balance": "cost", "learners": "LogisticRegression"}
    assert any(expected.get(kind, r"_\$5^{") in text for text in texts)


def test_the_notebook_table_escapes_labels(fit):
    html = fit._repr_html_()
    assert "<table>" in html and "&lt;b&gt;" in html and "<b>" not in html


def test_a_missing_extra_gives_its_install_command(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
        fit.plot()


def test_a_group_that_is_never_treated_is_named_though_its_learner_hides_it():
    table = study(n=600).assign(g=lambda t: 1 * (t.index < 60))
    fit = quick_fit(table.assign(a=table["a"] * (1 - table["g"])), propensity=0.45, quiet=True)
    assert "never occurs with g=1" in fit.warnings[0]
    assert fit.overlap()["unsupported"].tolist() == [0, 0.1]
    warnings = fit.summary([kdpe.ATE(), kdpe.ATT()])["warnings"]
    assert "10% of its weight" in warnings["ATE"] and "overlap" not in warnings["ATT"]
    within = fit.subgroup("with overlap")
    assert len(within.predictions()) == 540 and not within.warnings
    assert "under a fifth as likely" in " ".join(str(within).split())


def test_with_no_overlap_at_all_the_remedy_is_refused():
    table = study(n=600).assign(a=lambda t: 1 * (t["x1"] > 0))
    with pytest.raises(ValueError, match="still poor"):
        quick_fit(table, quiet=True).subgroup("with overlap")
