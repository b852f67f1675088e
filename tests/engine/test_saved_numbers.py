"""A release may improve any default, and what users saved keeps its numbers."""

import dataclasses

import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax._defaults import Defaults
from kdpe_jax.results._earlier_formats import EARLIER_DEFAULTS
from tests.data.views import views
from tests.engine.studies import STUDIES, fitted
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")


def lowered(value):
    if isinstance(value, tuple):
        return tuple(map(lowered, value))
    return value // 2 if isinstance(value, int) else 0.8 * value


def change_every_default(monkeypatch):
    for field in dataclasses.fields(Defaults):
        monkeypatch.setattr(Defaults, field.name, lowered(field.default))
        monkeypatch.setitem(Defaults.__init__.__kwdefaults__, field.name, lowered(field.default))
    assert all(getattr(Defaults(), f.name) != f.default for f in dataclasses.fields(Defaults))


def answers(fit, effect):
    tables = {
        "whole": fit.summary(),
        "textbook": fit.summary(effect, variance="influence"),
        "subgroup": fit.subgroup("x2 > 0").summary(effect),
    }
    return pd.concat(tables)[["value", "se", "low", "high"]]


@pytest.mark.parametrize("design", STUDIES)
def test_a_saved_fit_outlives_a_change_of_every_default(design, tmp_path, monkeypatch):
    effect = STUDIES[design].effect
    expected = answers(fitted(design), effect)
    fitted(design).save(tmp_path / "fit")
    change_every_default(monkeypatch)
    found = answers(kdpe.load(tmp_path / "fit"), effect)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_a_new_fit_does_follow_the_defaults(monkeypatch):
    before = fitted("point").estimate(kdpe.ATE())
    change_every_default(monkeypatch)
    after = STUDIES["point"].fit().estimate(kdpe.ATE())
    assert abs(after.value - before.value) > 1e-5 and abs(after.se - before.se) > 1e-5


@pytest.mark.parametrize("name", ["v3-0b525ab/point", "v4/point", "v4/quantile"])
def test_so_do_small_counts_quantiles_and_earlier_formats(name, monkeypatch):
    change_every_default(monkeypatch)
    expected = pd.read_csv(DATA / f"{name}.csv", index_col=["view", "estimand"])
    found = views(kdpe.load(DATA / f"{name}.kdpe"), name.split("/")[1])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_every_default_has_a_value_for_files_that_lack_it():
    assert list(EARLIER_DEFAULTS) == [field.name for field in dataclasses.fields(Defaults)]


def test_every_default_has_its_reason():
    for field in dataclasses.fields(Defaults):
        assert f"    {field.name}: " in Defaults.__doc__
