"""What an estimate tests, what bounds it, and which levels it compares."""

import numpy as np
import pytest
from scipy import stats

import kdpe_jax as kdpe
from tests.helpers import quick_fit, study


def ratio(density):
    return density.mean("on") / density.mean("off")


@pytest.fixture(scope="module")
def fit():
    table = study(binary=True)
    return quick_fit(table.assign(a=table["a"].map({0: "off", 1: "on"})), binary=True)


def test_only_a_known_null_is_tested(fit):
    estimands = [kdpe.ATE(), kdpe.RiskRatio(), kdpe.ArmMean("on"), ratio]
    assert fit.summary(estimands)["p_value"].isna().tolist() == [False, False, True, True]
    rows = fit.summary(estimands, null=[None, 2, 0.5, 1])
    z = (rows["value"] - [0, 2, 0.5, 1]) / rows["se"]
    z.iloc[1] = np.log(rows["value"].iloc[1] / 2) * rows["value"].iloc[1] / rows["se"].iloc[1]
    np.testing.assert_allclose(rows["p_value"], 2 * stats.norm.sf(z.abs()))
    low = fit.estimate(kdpe.OddsRatio()).ci[0]
    assert fit.estimate(kdpe.OddsRatio(), null=low).p_value == pytest.approx(0.05)
    assert fit.compare(ratio)["p_value"].isna().all()
    assert fit.compare(ratio, null=1)["p_value"].iloc[0] == rows["p_value"].iloc[3]


def test_a_null_that_cannot_be_tested_is_refused(fit):
    for estimands, null in [(kdpe.RiskRatio(), 0), (ratio, "one"), ([ratio], [1, 1]), (None, 0)]:
        with pytest.raises(ValueError, match="null"):
            fit.summary(estimands, null=null)


def test_every_contrast_names_its_levels(fit):
    assert repr(fit.estimate(kdpe.ATE(control="on"))).endswith("off against on")
    assert str(fit).count("on against off") == 5
    assert fit.summary()["contrast"].tolist() == ["on against off"] * 5 + [""] * 2


@pytest.mark.filterwarnings("ignore::kdpe_jax.IntervalWarning")
def test_intervals_for_risks_stay_within_their_range():
    table = study(binary=True)
    fit = quick_fit(table.assign(y=table["a"] ^ (np.arange(250) < 2)), binary=True, quiet=True)
    risks = fit.estimate([kdpe.ArmMean(0), kdpe.ArmMean(1), kdpe.ATE()])
    assert risks.value[0] < 1.96 * risks.se[0] and 1 - risks.value[1] < 1.96 * risks.se[1]
    for low, high in (risks.ci, risks.simultaneous_ci):
        assert (low[0], high[1], high[2]) == (0, 1, 1) and high[0] > 0.01
    assert fit.compare(kdpe.ArmMean(0))["low"].min() == 0
