import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.tree import DecisionTreeClassifier

from kdpe_jax.nuisance import _bases
from kdpe_jax.nuisance._crossfit import cross_fit
from kdpe_jax.nuisance._folds import assign_folds
from kdpe_jax.nuisance._super_learner import (
    BasisGLM,
    default_library,
    earlier_library,
    short_library,
)
from kdpe_jax.nuisance._task import Task


def task(x, y, arms, classes=0):
    return Task("learner", x, y, classes, arms, 2, np.ones(len(y)), np.ones(len(y), int))


@given(seed=st.integers(0, 1000), size=st.integers(1, 4))
def test_folds_are_stratified_and_keep_clusters_whole(seed, size):
    rng = np.random.default_rng(seed)
    units = np.arange(200) // size
    strata = rng.choice(3, 200, p=[0.8, 0.15, 0.05])[units]
    fold = assign_folds(strata, units, 5, rng)
    assert all(len(set(fold[units == unit])) == 1 for unit in set(units))
    for stratum in set(strata):
        first = np.unique(units[strata == stratum]) * size
        assert np.ptp(np.bincount(fold[first], minlength=5)) <= 1


@pytest.mark.parametrize("rows", [600, 40_000])
def test_default_library_finds_curves_and_products(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 6))
    a = rng.integers(2, size=600)
    base = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]
    truth = np.column_stack([base, base + 1 + x[:, 3]])
    y = truth[np.arange(600), a] + 0.3 * rng.normal(size=600)
    library = default_library(rows, 0, indicators=1)
    mean = cross_fit(library, task(x, y, a), np.arange(600) % 3, 0).values
    assert np.mean((mean[..., 0] - truth) ** 2) < 0.1 * base.var()


def test_the_stack_weights_the_better_learner():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 1))
    a = rng.integers(2, size=200)
    library = {"mean": DummyRegressor(), "line": LinearRegression()}
    mean, line, stack = cross_fit(
        library, task(x, 2 * x[:, 0] + a, a), np.arange(200) % 5, 0
    ).scores
    assert line.weight == pytest.approx(1, abs=1e-6) and mean.loss > 3 and stack.loss < 1e-10


def test_the_search_finds_a_threshold_and_a_triple_product_among_many_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 40))
    truth = 2 * (x[:, 0] > 0.9) + x[:, 1] + x[:, 1] * x[:, 2] * (1 + (x[:, 3] > 0))
    y = truth + 0.5 * rng.normal(size=3000)
    model = BasisGLM(_bases.sparse, classify=False).fit(x[:2000], y[:2000])
    assert np.mean((model.predict(x[2000:]) - truth[2000:]) ** 2) < 0.02 * truth.var()


@pytest.mark.parametrize("name", ["linear", "additive", "stepwise", "sparse", "radial", "index"])
def test_no_candidate_explodes_on_a_row_unlike_any_it_has_seen(name):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(500, 4))
    y = x[:, 0] * x[:, 1] + x[:, 2] + rng.normal(size=500)
    model = BasisGLM(getattr(_bases, name), classify=False).fit(x, y)
    assert np.abs(model.predict(np.full((1, 4), 1e4))) < 3 * np.ptp(y)


def test_a_line_carries_on_where_an_arm_is_absent():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, size=(1000, 3))
    a = (rng.random(1000) < 0.5) & (x[:, 0] < 0.2)
    y = a * 2 * x[:, 0] + x[:, 1] + 0.1 * rng.normal(size=1000)
    for name in ("sparse", "sparse by arm"):
        model = default_library(1000, 0, indicators=1)[name].fit(np.column_stack([x, a]), y)
        assert model.predict(np.array([[0.9, 0, 0, 1]])) == pytest.approx(1.8, abs=0.1)


def test_a_few_chance_events_do_not_become_a_certain_risk():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2800, 6))
        y = (rng.random(800) < 0.02) * 1
        model = BasisGLM(_bases.stepwise, classify=True).fit(x[:800], y)
        risk = model.predict_proba(x[800:])[:, 1]
        assert risk.max() < 0.5 and np.quantile(risk, 0.99) < 0.25
        # One candidate may follow a chance pattern in a few rows. The stack must not.
        target = np.append(y, np.full(2000, np.nan))
        ones = np.ones(2800, int)
        risks = Task("learner", x, target, 2, None, 1, ones, ones)
        stack = cross_fit(default_library(800, 2, indicators=0), risks, np.arange(2800) % 3, 0)
        assert stack.values[..., 1].max() < 0.25


def test_a_real_curve_in_a_rare_risk_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 6))
    y = (rng.random(4000) < np.where(np.abs(x[:, 0]) > 1.3, 0.15, 0.01)) * 1
    new = np.outer([-2, 0, 2], np.eye(6)[0])
    risk = BasisGLM(_bases.sparse, classify=True).fit(x, y).predict_proba(new)[:, 1]
    assert min(risk[0], risk[2]) > 4 * risk[1]


def test_the_order_of_rows_hides_neither_an_arm_nor_a_curve():
    rng = np.random.default_rng(0)
    n = 40_000
    x = np.sort(rng.exponential(size=n) * (rng.random(n) < 0.5))
    a = np.arange(n) % 2
    truth = 2 * np.sin(2 * x) + a * (2 + x)
    design = np.column_stack([x, a])
    model = default_library(n, 0, indicators=1)["stepwise"].fit(design, truth + rng.normal(size=n))
    assert np.mean((model.predict(design) - truth) ** 2) < 0.02 * truth.var()


def test_the_index_model_finds_a_log_link_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 12))
    truth = 1e6 * (100 + np.exp(x @ np.linspace(0, 0.25, 12)))
    y = truth + 2e5 * rng.normal(size=1000)
    model = BasisGLM(_bases.index, classify=False).fit(x[:500], y[:500])
    assert np.mean((model.predict(x[500:]) - truth[500:]) ** 2) < 0.02 * truth.var()


def test_a_product_is_found_beside_a_line_that_explains_nearly_everything():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 4))
    truth = 20_000 * x[:, 3] + x[:, 0] * x[:, 1]
    model = BasisGLM(_bases.stepwise, classify=False).fit(
        x[:1000], (truth + rng.normal(size=1500))[:1000]
    )
    assert np.mean((model.predict(x[1000:]) - truth[1000:]) ** 2) < 0.3


def test_an_earlier_study_gets_the_candidates_that_it_began_with():
    shared = {"linear", "splines", "stepwise", "sparse", "radial", "boosting"}
    by_arm = {f"{name} by arm" for name in ("linear", "radial", "sparse", "index")}
    assert set(earlier_library(default_library(500, 0, indicators=1))) == shared | by_arm
    assert set(earlier_library(default_library(500, 2, indicators=0))) == shared
    assert set(earlier_library(short_library(500, 0, indicators=1))) == shared - {
        "splines",
        "radial",
    }
    assert set(earlier_library(default_library(10**5, 0, indicators=1))) == {"boosting", "stepwise"}


def test_a_step_gets_its_own_knot_except_in_an_earlier_study():
    library = default_library(1000, 0, indicators=0)
    errors = np.zeros((30, 2))
    for seed, row in enumerate(errors):
        rng = np.random.default_rng(seed)
        x = rng.random((5000, 4))
        truth = 3 * (x[:, 0] > 0.73) + 2 * (x[:, 1] > 0.21) * (x[:, 2] < 0.58)
        y = (truth + 0.5 * rng.normal(size=5000))[:1000]
        for k, one in enumerate((library, earlier_library(library))):
            row[k] = np.mean((one["sparse"].fit(x[:1000], y).predict(x[1000:]) - truth[1000:]) ** 2)
    now, earlier = errors.mean(axis=0)
    # Between neighbouring rows a knot is off by 1/2,000 on average, and on the grid by 1/50.
    assert now < 0.03 < 0.1 < earlier


@given(seed=st.integers(0, 1000))
def test_steps_that_move_to_one_knot_do_not_break_the_search(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((600, 2)).round(seed % 3 + 1)
    truth = 5.0 * (x[:, 0] > rng.uniform(0.1, 0.9))
    model = BasisGLM(_bases.sparse, classify=False).fit(x, truth + 0.1 * rng.normal(size=600))
    assert np.mean((model.predict(x) - truth) ** 2) < 0.1 * truth.var()


def test_twicing_squares_the_share_of_a_signal_that_is_missed():
    """The posterior's mean under the true prior finds about half of it."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 400))
    signal = x @ rng.normal(size=400) / 3200**0.5
    learned = task(x, signal + rng.normal(size=4000), None)._replace(levels=1)
    library = {"main terms": DummyRegressor(), "ridge": Ridge(alpha=3200)}
    once, twice = (
        1 - np.polyfit(signal, values[:, 0, 0], deg=1)[0]
        for flag in (False, True)
        for values in [cross_fit(library, learned, np.arange(4000) % 5, 0, twice=flag).values]
    )
    assert once == pytest.approx(0.5, abs=0.08) and twice == pytest.approx(once**2, abs=0.06)


def test_twiced_probabilities_are_probabilities_and_owe_little_to_their_own_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 2))
    y = np.where(x[:, 0] > 0, 0.0, rng.integers(3, size=900))
    arms = rng.integers(2, size=900)
    library = {"shares": DummyClassifier(), "tree": DecisionTreeClassifier(min_samples_leaf=15)}
    fold = np.arange(900) % 3

    def predict(y, twice=True):
        return cross_fit(library, task(x, y, arms, classes=3), fold, 0, twice=twice).values

    values = predict(y)
    assert values.min() > 0 and np.allclose(values.sum(axis=-1), 1)
    assert np.abs(values - predict(y, twice=False)).max() > 0.02
    y[0] = (y[0] + 1) % 3
    assert np.abs(predict(y) - values)[0].max() < 0.01


@pytest.mark.parametrize("columns, outlier", [(60, 0), (3, 40)])
def test_neither_many_main_terms_nor_an_outlier_pass_for_a_missed_signal(columns, outlier):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, columns))
    y = 0.5 * x.sum(axis=1) + 0.5 * x[:, 0] ** 2 + rng.normal(size=600)
    x[0, 0] = 3.5 if outlier else x[0, 0]
    y[0] += outlier
    library = {
        "linear": BasisGLM(_bases.linear, False),
        "stepwise": BasisGLM(_bases.stepwise, False),
    }
    learned = task(x, y, None)._replace(levels=1)
    fold = np.arange(600) % 5
    line = cross_fit({"linear": library["linear"]}, learned, fold, 0).values
    once, twice = (cross_fit(library, learned, fold, 0, twice=t).values for t in (False, True))
    assert np.linalg.norm(twice - once) < 0.15 * np.linalg.norm(once - line)


class Counted(BaseEstimator):
    """Least squares on some columns. It notes each time that it is trained."""

    trained = []

    def __init__(self, columns):
        self.columns = columns

    def fit(self, x, y):
        self.trained.append(self.columns)
        self.model_ = LinearRegression().fit(x[:, self.columns], y)
        return self

    def predict(self, x):
        return self.model_.predict(x[:, self.columns])


def raced(rows, *, changed=lambda y: y, classes=0, **options):
    """The first two columns each explain a part of the target, and the third none."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    y = x[:, 0] + 0.5 * x[:, 1] + rng.normal(size=rows)
    columns = {"idle first": [2], "strong": [0], "weak": [1], "idle": [2, 2]}
    library = {name: Counted(some) for name, some in columns.items()}
    Counted.trained.clear()
    found = cross_fit(
        library,
        task(x, changed(y), np.arange(rows) % 2, classes),
        np.arange(rows) % 5,
        0,
        **options,
    )
    return found, [Counted.trained.count(some) for some in columns.values()]


@pytest.mark.parametrize("options", [{}, {"twice": True}, {"refit": True}])
def test_a_race_drops_what_adds_nothing_and_keeps_a_weak_learner_that_does(options):
    whole, _ = raced(5000, **options)
    found, counts = raced(5000, races=True, **options)
    assert counts == [5 + ("refit" in options)] * 3 + [1]
    np.testing.assert_allclose(found.values, whole.values, atol=1e-3)
    assert [score.scored for score in found.scores] == [1, 1, 1, 0.2, 1]
    losses = [[score.loss for score in one.scores] for one in (found, whole)]
    np.testing.assert_allclose(*losses, rtol=0.1)


def test_a_race_drops_nothing_on_a_few_rows_or_a_few_events():
    assert raced(20, races=True)[1] == [5] * 4
    assert raced(5000, changed=lambda y: (y > 4.6) * 1.0, classes=2, races=True)[1] == [5] * 4


def test_a_race_goes_on_past_a_fold_with_nothing_to_judge_by():
    def lost(y):
        return np.where(np.arange(len(y)) % 5 == 0, np.nan, y)

    found, counts = raced(5000, changed=lost, races=True)
    assert counts == [5, 5, 5, 2] and np.isfinite(found.values).all()


def test_a_search_spends_few_terms_on_outliers_except_in_an_earlier_study():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 5))
    y = (x[:, 0] + np.exp(x[:, 0]) * rng.standard_t(3, size=3000))[:, None]
    now, earlier = (_bases.sparse(x, y, is_earlier=flag)(x).shape[1] for flag in (False, True))
    assert now <= 5 < earlier / 2


@pytest.mark.parametrize(
    ("rows", "settings"), [(500, (40, 5, 63)), (5000, (150, 12, 255)), (10**5, (300, 31, 255))]
)
def test_an_earlier_study_gets_its_own_boosting(rows, settings):
    boosting = earlier_library(default_library(rows, 0, indicators=0))["boosting"]
    assert (boosting.rounds, boosting.leaves, boosting.bins) == settings
