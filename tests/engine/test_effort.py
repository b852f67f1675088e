"""`effort="quick"` reaches the learners and the kernel of every design."""

import inspect

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax._defaults import Defaults
from tests.engine.studies import STUDIES
from tests.helpers import quick_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
QUICK = {"effort": "quick", "outcome_learner": None, "treatment_learner": None}


def candidates(fit):
    scores = fit._repeats[0].predictions.scores.values()
    return {score.learner for of_task in scores for score in of_task[:-1]}


def test_every_entry_point_takes_it():
    entries = [getattr(kdpe, name) for name in kdpe.__all__ if name.startswith("fit")]
    assert len(entries) == 9
    assert all("effort" in inspect.signature(entry).parameters for entry in entries)


@pytest.mark.parametrize("design", ["point", "survival", "longitudinal"])
def test_it_keeps_two_learners_and_finds_the_effect(design):
    known = STUDIES[design]
    fit = known.fit(**QUICK)
    assert candidates(fit) - {"proportional hazards"} == {"linear", "stepwise"}
    effect = fit.estimate(known.effect)
    assert abs(effect.value - known.truth()[0]) < 3 * effect.se
    assert "quick effort" in " ".join(str(fit).split())


def test_with_learners_of_ones_own_it_lowers_the_rank():
    table = study(n=400)
    quick = quick_fit(table, effort="quick", rank=None).estimate(kdpe.ATE())
    assert quick.value == quick_fit(table, rank=Defaults.quick_rank).estimate(kdpe.ATE()).value


def test_a_loaded_fit_with_ones_own_learners_still_says_so_and_pools_with_its_like(tmp_path):
    table = study(n=400)
    quick_fit(table, effort="quick", rank=None).save(tmp_path / "fit")
    loaded = kdpe.load(tmp_path / "fit")
    assert "quick effort" in " ".join(str(loaded).split())
    with pytest.raises(ValueError, match="its effort"):
        kdpe.pool([loaded, quick_fit(table)])


def test_a_loaded_fit_trains_the_same_learners_again(tmp_path):
    fit = STUDIES["point"].fit(**QUICK)
    fit.save(tmp_path / "fit")
    loaded = kdpe.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    first, second = (one.sensitivity(benchmarks=["x3"]).benchmarks for one in (fit, loaded))
    assert second.to_numpy() == pytest.approx(first.to_numpy())


@pytest.mark.parametrize(
    ("effort", "message"), [("fast", "effort must be"), ("quick", "effort would be ignored")]
)
def test_refusals(effort, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(study(n=400), effort=effort, rank=8)


@pytest.mark.parametrize(
    ("options", "rank"),
    [
        ({}, Defaults.learned_rank),
        ({"treatment_learner": LogisticRegression()}, Defaults.learned_rank),
        ({"outcome_learner": LinearRegression()}, Defaults.rank),
        ({"bandwidth": 1.0}, Defaults.rank),
        ({"rank": 8}, 8),
    ],
)
def test_the_default_learners_need_fewer_features_than_others(options, rank):
    table = study(n=400)
    table = table.assign(**{f"z{k}": np.sin(k * np.arange(400)) for k in range(1, 9)})
    fit = kdpe.fit(table, treatment="a", outcome="y", folds=2, **options)
    assert fit._repeats[0].recipe.kernel.features["covariates"].rank == rank
