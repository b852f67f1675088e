"""A study's measures against normal theory, and its plots and report."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kdpe_jax as kdpe
from kdpe_jax import baselines
from kdpe_jax.simulation.studies._measures import contrast, summarise

COUNT = 200_000


def normal(value, se):
    margin = 1.959964 * se
    columns = {"value": value, "se": se, "low": value - margin, "high": value + margin}
    return pd.DataFrame(columns | {"converged": True})


def test_measures_and_their_errors_are_those_of_morris_white_and_crowther():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=COUNT)
    se = 1.5 * np.sqrt(rng.chisquare(50, COUNT) / 50)
    rows = normal(3 + 0.5 + 2 * noise, se)
    row = summarise(rows, truth=3.0, null=1.0)

    def within(distance):
        return np.mean(
            stats.norm.cdf((1.96 * se - distance) / 2) - stats.norm.cdf(-(1.96 * se + distance) / 2)
        )

    expected = {"bias": 0.5, "sd": 2, "mse": 4.25, "model_se": 1.5, "se_error": -0.25}
    expected |= {"coverage": within(0.5), "centred_coverage": within(0), "power": 1 - within(2.5)}
    for name, value in expected.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"], name
    # Their table 6.
    of_model = np.var(se**2) / (4 * COUNT * 1.5**2)
    assert row["sd_mcse"] == pytest.approx(2 / np.sqrt(2 * COUNT), rel=0.02)
    assert row["model_se_mcse"] == pytest.approx(of_model**0.5, rel=0.02)
    of_ratio = 0.75 * np.sqrt(of_model / 1.5**2 + 1 / (2 * COUNT))
    assert row["se_error_mcse"] == pytest.approx(of_ratio, rel=0.02)

    other = normal(3 + 0.8 * noise + 0.6 * rng.normal(size=COUNT), se)
    other.loc[:9, "value"] = np.nan
    paired = contrast(other, rows, truth=3.0, null=1.0)
    assert paired["pairs"] == COUNT - 10
    for name, value in {
        "precision_gain": 3,
        "rmse_ratio": 4.25**-0.5,
        "bias_difference": -0.5,
    }.items():
        assert abs(paired[name] - value) < 3.5 * paired[f"{name}_mcse"], name
    of_gain = 2 * 4 * np.sqrt((1 - 0.8**2) / COUNT)
    assert paired["precision_gain_mcse"] == pytest.approx(of_gain, rel=0.02)


@pytest.fixture(scope="module")
def study():
    def process(effect):
        def draw(rng, n):
            return {"a": np.arange(n) % 2, "y": effect + rng.normal(size=n)}

        return kdpe.dgps.Function(draw, treatment="a", outcome="y", truth=effect)

    methods = [
        baselines.Function("mean", lambda t: (t["y"].mean(), len(t) ** -0.5)),
        baselines.Function("_<b>$half", lambda t: (t["y"][::2].mean(), None)),
    ]
    processes = {"none": process(0.0), "some": process(0.4)}
    return kdpe.simulate(processes, n=[16, 64], replicates=300, methods=methods, jobs=1)


def test_power_and_pairs_across_a_grid(study):
    rows = study.summary().query("method == 'mean'")
    power = stats.norm.sf(1.96 - np.array([0, 0, 1.6, 3.2])) + np.array([0.025, 0.025, 0, 0])
    assert np.all(np.abs(rows["power"] - power) < 3.5 * np.sqrt(power * (1 - power) / 300))
    at_truth = study.summary(null={"ATE": 0.4}).query("method == 'mean' and dgp == 'some'")
    np.testing.assert_allclose(at_truth["power"], 1 - at_truth["coverage"])
    # With no standard error it has no coverage, which is not a coverage of 0.
    assert study.summary().query("method != 'mean'")["coverage"].isna().all()
    pairs = study.compare()
    assert len(pairs) == 4
    assert np.all(np.abs(pairs["rmse_ratio"] - 2**0.5) < 3.5 * pairs["rmse_ratio_mcse"])
    with pytest.raises(ValueError, match="reference among them"):
        study.compare("other")


def test_plots_and_report_show_the_summary(study, tmp_path):
    rows = study.summary().query("method == 'mean' and dgp == 'some'")
    line = study.plot(measures=["power"]).axes[1].lines[0]
    np.testing.assert_allclose(line.get_ydata().astype(float), rows["power"])
    zipper = study.plot("zipper").axes[6]
    assert zipper.get_title() == f"mean: {rows['coverage'].iloc[1]:.0%} cover"
    ends = np.array(zipper.collections[0].get_segments())[..., 0]
    assert np.all(np.diff(np.abs(ends.mean(axis=1) - 0.4)) >= 0) and len(ends) == 300
    study.report(tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text()
    assert "_&lt;b&gt;$half" in page and "<b>" not in page and page.count("<img") == 2
    assert f"{rows['power'].iloc[0]:.3f} ({rows['power_mcse'].iloc[0]:.3f})" in page
