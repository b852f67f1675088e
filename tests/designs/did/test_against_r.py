"""Every cell and aggregate against R's did. `tests/data/did/reference.R` made its answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kdpe_jax as kdpe
from tests.designs.did.studies import DATA, adjusted, quietly

PANEL = pd.read_csv(DATA / "panel.csv")
REFERENCE = pd.read_csv(DATA / "reference.csv", index_col=["case", "by"]).sort_index()
NOT_YET = {"comparison": "not yet"}
CASES = {
    "plain": {},
    "not yet": NOT_YET | {"weights": "w"},
    "universal": NOT_YET | {"base": "universal", "anticipation": 1},
    "anticipation": {"anticipation": 1, "weights": "w"},
    "all adopt": NOT_YET,
    "sections": NOT_YET | {"unit": None, "weights": "w"},
}
OVERALL = {"ATT": kdpe.ATT()} | {
    by: kdpe.AdoptionEffect(over=by) for by in ("event", "cohort", "period")
}
pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.InputWarning")


def theirs(case, by):
    return REFERENCE.loc[[(case, by)]].set_index("label").fillna(0)


def assert_same(table, expected):
    labels = [" ".join(map(str, np.atleast_1d(label))) for label in table.index]
    assert sorted(labels) == sorted(expected.index)
    assert_allclose(table[["value", "se"]], expected.loc[labels], atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_without_covariates_it_is_did(case):
    fit = quietly(PANEL.query("first > 0") if case == "all adopt" else PANEL, **CASES[case])
    for by in ("cell", "event", "cohort", "period"):
        assert_same(fit.aggregate(by, variance="influence"), theirs(case, by))
    summary = fit.summary(list(OVERALL.values()), variance="influence")
    assert_same(summary.set_axis(list(OVERALL)), theirs(case, "overall"))


def test_balanced_event_times_and_the_pretest():
    fit = quietly(PANEL)
    assert_same(fit.aggregate(balance=3, variance="influence"), theirs("plain", "balanced"))
    with pytest.warns(kdpe.IntervalWarning, match="rejects too often"):
        test = fit.pretest("wald")
    assert test.statistic == pytest.approx(theirs("plain", "pretest")["value"].item())


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
@pytest.mark.parametrize(
    ("case", "options"),
    [("adjusted", NOT_YET | {"weights": "w"}), ("adjusted sections", {"unit": None})],
)
def test_the_comparator_with_covariates(case, options):
    fit = adjusted(PANEL, **options)
    for name in ("ATT", "cohort"):
        compared = fit.compare(OVERALL[name], clip=0)
        value, se = theirs(case, "overall").loc[name]
        ours = compared.loc["callaway-santanna"]
        assert ours["value"] == pytest.approx(value, abs=1e-6)
        # In cross-sections DRDID's error is not quite the estimate's derivative, which ours is.
        assert ours["se"] == pytest.approx(se, rel=0.01 if "unit" in options else 1e-5)
        assert abs(compared.loc["ulfs-kdpe", "value"] - value) < 0.5 * se
