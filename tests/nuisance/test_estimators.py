"""Users' learners, folds and predictions. These tests need no flow."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RepeatedKFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

import kdpe_jax as kdpe
from kdpe_jax.designs.point._learners import Learners
from kdpe_jax.nuisance import check_propensity
from kdpe_jax.tables import read_outcomes
from kdpe_jax.tables._frames import Columns
from tests.helpers import ate, quick_fit, study

TABLE = study().assign(g=np.resize(["p", "q", "r"], 250), site=np.arange(250) // 5)
TABLE = TABLE.assign(
    y=TABLE["y"] + TABLE["x1"] ** 2 + 3 * (TABLE["g"] == "q"), w=np.exp(TABLE["x1"])
)
FOLD = np.arange(250) % 4


def data_of(table=TABLE, **roles):
    return read_outcomes(
        Columns(table), {"treatment": "a", "outcome": "y"} | roles, ["x1", "x2", "g"]
    ).screened()


def predict(learner, folds=FOLD[None], treatment_learner=None, **roles):
    learners = Learners(learner, treatment_learner or LogisticRegression(), folds=folds)
    return learners.predict(data_of(**roles), np.random.default_rng(0))


def least_squares(weights):
    """Held-out predictions for the treated, by NumPy alone."""
    x = np.column_stack([TABLE[["x1", "x2"]], pd.get_dummies(TABLE["g"]), TABLE["a"]]).astype(float)
    root = np.sqrt(np.asarray(weights))
    mean = np.empty(250)
    for k in range(4):
        out = k == FOLD
        slope = np.linalg.lstsq((x * root[:, None])[~out], (TABLE["y"] * root)[~out])[0]
        mean[out] = x[out, :-1] @ slope[:-1] + slope[-1]
    return mean


def scaled():
    return make_pipeline(StandardScaler(), LinearRegression())


WRAPPED = {
    "pipeline": scaled(),
    "search": GridSearchCV(Ridge(), {"alpha": [1e-9]}),
    "search of a pipeline": GridSearchCV(scaled(), {"linearregression__fit_intercept": [True]}),
    "pipeline of a search": make_pipeline(
        StandardScaler(), GridSearchCV(Ridge(), {"alpha": [1e-9]})
    ),
    "voting": VotingRegressor([("bare", LinearRegression()), ("scaled", scaled())]),
    "stacking": StackingRegressor([("one", scaled())], TransformedTargetRegressor(Ridge(1e-9))),
    "transformed": TransformedTargetRegressor(scaled(), transformer=StandardScaler()),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WRAPPED)
def test_weights_reach_a_wrapped_learner(name, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        made = predict(WRAPPED[name], weights="w")
    weighted = least_squares(TABLE["w"])
    plain = least_squares(np.ones(250))
    gaps = [np.abs(made["outcome"][:, 1] - mean).mean() for mean in (weighted, plain)]
    # A stack rescales its learner's predictions.
    assert gaps[0] < (0.5 * gaps[1] if name == "stacking" else 1e-6) and not made.warnings


def test_weights_follow_the_users_own_routing():
    class Scaler(StandardScaler):
        def fit(self, x, y=None, sample_weight=None):
            assert sample_weight is not None
            return super().fit(x, y, sample_weight)

    with sklearn.config_context(enable_metadata_routing=True):
        steps = (s.set_fit_request(sample_weight=True) for s in (Scaler(), Ridge(1e-9)))
        made = predict(make_pipeline(*steps), weights="w")
    np.testing.assert_allclose(made["outcome"][:, 1], least_squares(TABLE["w"]), atol=1e-8)
    calibrated = CalibratedClassifierCV(make_pipeline(StandardScaler(), LogisticRegression()))
    assert not predict(Ridge(), treatment_learner=calibrated, weights="w").warnings


def test_the_report_says_which_learner_had_no_weights():
    mixed = VotingRegressor([("line", Ridge()), ("near", KNeighborsRegressor())])
    with pytest.warns(kdpe.InputWarning, match="VotingRegressor was trained without the weights"):
        fit = quick_fit(
            TABLE, covariates=["x1", "x2"], weights="w", outcome_learner=[Ridge(), mixed]
        )
    assert "without the weights" in " ".join(str(fit).split())


def picking(*pairs):
    return make_pipeline(
        make_column_transformer(*pairs, remainder="passthrough"), LinearRegression()
    )


PICKERS = {
    "names": picking((StandardScaler(), ["x1", "a"]), (OneHotEncoder(), ["g"])),
    "names of numbers only": picking((StandardScaler(), ["x2"])),
    "types": picking((OneHotEncoder(), make_column_selector(dtype_exclude="number"))),
    "positions": picking((StandardScaler(), [0, 3])),
    "slices": make_pipeline(FunctionTransformer(lambda x: x[:, ::-1]), LinearRegression()),
}


@pytest.mark.parametrize("name", PICKERS)
def test_a_pipeline_picks_columns_by_name_or_position(name):
    made = predict(PICKERS[name])
    np.testing.assert_allclose(made["outcome"][:, 1], least_squares(np.ones(250)), atol=1e-8)


def test_grouped_inner_folds_keep_clusters_whole():
    class Watched(GroupKFold):
        def split(self, x, y=None, groups=None):
            assert set(np.unique(groups, return_counts=True)[1]) == {5}
            return super().split(x, y, groups)

    search = GridSearchCV(Ridge(), {"alpha": [0.1, 1]}, cv=Watched(3))
    for learner in (search, make_pipeline(StandardScaler(), RidgeCV(cv=Watched(3)))):
        made = predict(learner, 5, cluster="site", weights="w")
        assert np.corrcoef(made["outcome"][:, 1], least_squares(TABLE["w"]))[0, 1] > 0.95
    with pytest.raises(ValueError, match="(?s)outcome_learner.*as the cluster"):
        predict(search)


def test_early_stopping_is_given_rows_to_validate_on(capsys):
    boosting = XGBRegressor(n_estimators=10**6, max_depth=2, early_stopping_rounds=5, n_jobs=1)
    for learner in (boosting, make_pipeline(StandardScaler(), boosting)):
        assert predict(learner, weights="w").scores["outcome"][0].loss < np.cov(
            TABLE["y"], aweights=TABLE["w"]
        )
    assert not capsys.readouterr().out


def test_an_error_inside_a_learner_names_the_argument():
    with pytest.raises(
        ValueError, match="(?s)outcome_learner Pipeline failed to learn 'y'.*'x1', 'x2'"
    ):
        predict(picking((StandardScaler(), ["height"])))
    with pytest.raises(
        ValueError, match="treatment_learner LogisticRegression failed to learn 'a'"
    ):
        predict(Ridge(), treatment_learner=LogisticRegression(C=-1))


def test_only_a_learner_that_overfits_is_warned_of_without_cross_fitting():
    assert not predict(LinearRegression(), 1).warnings
    (caution,) = predict(DecisionTreeRegressor(), 1).warnings
    assert "folds=1, outcome_learner overfits" in caution
    (caution,) = predict(RidgeCV(cv=list(KFold().split(TABLE))), 1).warnings
    assert "not checked for overfitting" in caution


def test_a_frozen_learner_is_warned_of():
    frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator
    (caution,) = predict(frozen(Ridge().fit(np.eye(6), np.arange(6)))).warnings
    assert "already trained" in caution


def test_a_few_missing_outcomes_in_a_small_arm_are_not_taken_for_rare():
    table = study(n=1000).assign(g="same", a=np.arange(1000) < 20)
    table["y"] = table["y"].mask(table.index < 9)
    learners = Learners(Ridge(), LogisticRegression(C=100))
    made = learners.predict(data_of(table), np.random.default_rng(0))
    assert made["observed"][:, 1].mean() == pytest.approx(11 / 20, abs=0.15)


def test_folds_as_a_column_labels_splits_or_a_splitter():
    splits = [(np.flatnonzero(k != FOLD), np.flatnonzero(k == FOLD)) for k in range(4)]
    table = TABLE.drop(columns=["w", "site"])
    for given, folds in [
        (table.assign(part=np.array(list("wxyz"))[FOLD]), "part"),
        (table, FOLD),
        (table, splits),
        (table, [(k != FOLD, k == FOLD) for k in range(4)]),
        (table.assign(part=FOLD), GroupKFold(4)),
    ]:
        cluster = "part" if isinstance(folds, GroupKFold) else None
        fit = quick_fit(given, folds=folds, cluster=cluster, quiet=True)
        np.testing.assert_allclose(fit.predictions()["outcome", 1], least_squares(np.ones(250)))
        assert "4 folds" in " ".join(str(fit).split())
    for options in (
        {"folds": RepeatedKFold(n_repeats=2)},
        {"folds": KFold(shuffle=True), "repeats": 2},
    ):
        first, again = (quick_fit(study(), **options) for _ in range(2))
        assert not first.predictions(repeat=1).equals(first.predictions())
        assert ate(first).value == ate(again).value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": ShuffleSplit()}, "hold each row out once"),
        ({"folds": GroupKFold()}, "as the cluster"),
        ({"folds": KFold(), "repeats": 2}, "repeats=2 needs as many"),
        ({"folds": TABLE["a"]}, "every outcome of level 0"),
        ({"folds": FOLD[:9]}, "a label for each of the 250 rows"),
        ({"folds": FOLD, "propensity": 0.5, "outcome_predictions": np.zeros((250, 2))}, "ignored"),
    ],
)
def test_folds_that_cannot_serve_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(study(), **options)


def test_chances_by_level_go_by_their_names():
    table = TABLE.assign(a=np.resize(["low", "high", "none", "none"], 250))
    probabilities = {"none": 0.5, "low": 0.3, "high": 0.2}
    wide = {level: np.full(250, probability) for level, probability in probabilities.items()}
    for given in (
        probabilities,
        pd.Series(probabilities),
        [0.2, 0.3, 0.5],
        wide,
        pd.DataFrame(wide),
    ):
        values = check_propensity(given, Columns(table), data_of(table))
        np.testing.assert_array_equal(values, np.tile([0.2, 0.3, 0.5], (250, 1)))
    assert check_propensity(1 / 3, Columns(table), data_of(table)).shape == (250, 3)
    with pytest.raises(ValueError, match="but the levels are"):
        check_propensity({"None": 0.5, "low": 0.3, "high": 0.2}, Columns(table), data_of(table))
    named = pd.DataFrame({"1": np.full(250, 0.3), "0": 0.7})
    assert check_propensity(named, Columns(TABLE), data_of())[0].tolist() == [0.7, 0.3]


@pytest.mark.parametrize("rare", ["outcome", "missing"])
def test_a_large_table_with_one_event_or_one_missing_outcome(rare):
    table = study(n=30_100).assign(g="same")
    row = np.arange(len(table)) < 2 - (rare == "missing")
    table["y"] = row * 1.0 if rare == "outcome" else table["y"].mask(row)
    made = Learners(folds=2).predict(data_of(table), np.random.default_rng(0))
    assert np.mean(made["outcome"] if rare == "outcome" else 1 - made["observed"]) < 5e-4
