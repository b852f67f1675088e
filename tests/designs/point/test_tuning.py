import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from tests.helpers import ate, quick_fit


def wavy(size=2.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(250, 4))
    wave = np.cos(2 * x[:, 2])
    a = rng.random(250) < 1 / (1 + np.exp(-1.5 * wave))
    return pd.DataFrame(x).assign(a=a, y=a + size * wave + 0.5 * rng.normal(size=250))


def test_tuning_finds_the_one_relevant_covariate(tmp_path):
    plain, tuned = (quick_fit(wavy(), bandwidth=b, quiet=True) for b in (None, "tune"))
    widths = tuned.bandwidth
    assert f"from the narrowest: 2 {widths['2']:.3g}, " in str(tuned)
    assert "Bandwidths" not in str(plain)
    assert 3 * widths.pop("2") < min(widths.values())
    assert tuned.tuning["loss"].min() < tuned.tuning["loss"].iloc[0]
    assert abs(ate(tuned).value - 1) < 0.5 * abs(ate(plain).value - 1)

    best = tuned.tuning.loc[tuned.tuning["loss"].idxmin()]
    assert best["weight of covariates"] == tuned.kernel_weights["covariates"] > 0.16
    chosen = {"bandwidth": tuned.bandwidth, "kernel_weights": tuned.kernel_weights}
    given = ate(quick_fit(wavy(), quiet=True, **chosen))
    # Only the tuned fit knows that its kernel was picked on these rows.
    assert given.value == pytest.approx(ate(tuned).value) and given.se < ate(tuned).se
    tuned.save(tmp_path / "fit")
    loaded = kdpe.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.tuning, tuned.tuning)
    assert ate(loaded).se == pytest.approx(ate(tuned).se)


def test_a_strong_signal_that_the_learner_removes_does_not_hide_the_rest():
    plain, strong = (
        quick_fit(wavy().assign(y=lambda t, c=c: t["y"] + c * t[0]), bandwidth="tune", quiet=True)
        for c in (0, 100)
    )
    assert strong.tuning["loss"].min() == pytest.approx(plain.tuning["loss"].min(), rel=0.02)


def test_with_nothing_to_find_the_default_is_kept_and_says_so():
    plain, tuned = (quick_fit(wavy(0), bandwidth=b, quiet=True) for b in (None, "tune"))
    assert ate(tuned).value == ate(plain).value and "kernel was kept" in str(tuned)


def test_tuning_starts_from_given_weights_and_leaves_a_part_off():
    given = {"log_odds": 0, "inverse_probability": 0.5}
    tuned = quick_fit(wavy(), bandwidth="tune", kernel_weights=given, quiet=True)
    assert tuned.kernel_weights["log_odds"] == 0
    assert tuned.kernel_weights["inverse_probability"] >= 0.5


def test_tuning_with_weights_clusters_repeats_and_missing_outcomes():
    table = wavy().assign(w=np.arange(250) % 3, site=np.arange(250) // 2)
    table.loc[::7, "y"] = np.nan
    options = {"weights": "w", "cluster": "site", "repeats": 2, "quiet": True}
    plain, tuned = (quick_fit(table, bandwidth=b, **options) for b in (None, "tune"))
    assert min(tuned.bandwidth, key=tuned.bandwidth.get) == "2" and "Kernel, tuned" in str(tuned)
    assert abs(ate(tuned).value - 1) < 0.5 * abs(ate(plain).value - 1)
