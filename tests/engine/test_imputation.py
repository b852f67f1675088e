"""Multiple imputation. Rubin's rules are checked against R's mice 3.19, and by hand."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.estimation._rubin import Pooled, barnard_rubin, rubin
from tests.helpers import quick_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")


@pytest.mark.parametrize(("complete", "freedom"), [(np.inf, 7.912128), (20, 3.718721608823)])
def test_the_rules_are_those_of_mice(complete, freedom):
    pairs = zip([1.2, 0.9, 1.5, 1.1], [0.04, 0.05, 0.045, 0.06], strict=True)
    found = rubin([Pooled(np.array([q]), np.array([[u]])) for q, u in pairs], log_scale=False)
    numbers = found.value, found.covariance[0], found.missing_information
    np.testing.assert_allclose(np.ravel(numbers), [1.175, 0.126875, 0.615763546798])
    assert barnard_rubin(found.missing_information, 4, complete) == pytest.approx(freedom)


@functools.cache
def copies():
    table = study(n=400, binary=True)
    noise = np.random.default_rng(1).normal(size=(3, 400)) * (table.index < 150)
    return [quick_fit(table.assign(x1=table["x1"] + one), binary=True) for one in noise]


@pytest.mark.parametrize("estimand", [kdpe.ATE(), kdpe.RiskRatio(), kdpe.OddsRatio()])
def test_pooling_by_hand(estimand):
    each = [fit.estimate(estimand) for fit in copies()]
    to, back = (np.log, np.exp) if estimand.log_scale else (lambda v: v,) * 2
    values = to(np.array([one.value for one in each]))
    within = np.mean([(one.se / (one.value if estimand.log_scale else 1)) ** 2 for one in each])
    between = 4 / 3 * values.var(ddof=1)
    share = between / (within + between)
    margin = stats.t.ppf(0.975, 2 / share**2) * np.sqrt(within + between)
    found = kdpe.pool(copies()).estimate(estimand)
    np.testing.assert_allclose(
        [found.value, *found.ci], back(values.mean() + margin * np.array([0, -1, 1]))
    )
    assert (found.missing_information, found.degrees_of_freedom) == pytest.approx(
        (share, 2 / share**2)
    )
    both = kdpe.pool(copies()).estimate([kdpe.ATT(), estimand])
    assert [end[1] for end in both.ci] == pytest.approx(found.ci)


def test_every_analysis_is_pooled():
    pooled = kdpe.pool(copies())
    for read in (
        lambda fit: fit.compare().loc["aipw", ["value", "se"]],
        lambda fit: fit.subgroup("x1 > 0").summary(kdpe.ATE()).iloc[0][["value", "se"]],
        lambda fit: fit.heterogeneity("x1").coefficients().loc["x1", ["value", "se"]],
    ):
        values, errors = np.array([read(fit) for fit in copies()], float).T
        total = np.mean(errors**2) + 4 / 3 * values.var(ddof=1)
        np.testing.assert_allclose(
            read(pooled).astype(float), [values.mean(), np.sqrt(total)], 1e-6
        )
    effect = pooled.estimate(kdpe.ATE())
    assert pooled.sensitivity().bounds(0, 0)["low"] == pytest.approx(effect.ci[0])
    assert pooled.bootstrap(replicates=90).se == pytest.approx(effect.se, rel=0.2)
    with pytest.raises(ValueError, match=r"\['x1'\] were imputed"):
        pooled.cate()


def test_it_prints_and_saves(tmp_path):
    pooled = kdpe.pool(copies())
    assert "Pooled over 3 imputed tables" in repr(pooled)
    pooled.save(tmp_path / "pooled.kdpe")
    for other in (kdpe.load(tmp_path / "pooled.kdpe"), pickle.loads(pickle.dumps(pooled))):
        pd.testing.assert_frame_equal(other.summary(), pooled.summary())
    copies()[0].save(tmp_path / "one.kdpe")
    mixed = kdpe.pool([kdpe.load(tmp_path / "one.kdpe"), *copies()[1:]])
    pd.testing.assert_frame_equal(mixed.summary(), pooled.summary())


def test_one_failed_flow_spoils_the_pool():
    failed = quick_fit(study(n=400, binary=True), binary=True, max_steps=1)
    pooled = kdpe.pool([*copies(), failed])
    assert not pooled.converged and not pooled.estimate(kdpe.ATE()).converged
    assert "DID NOT CONVERGE" in repr(pooled) and "DID NOT CONVERGE" in pooled.table("latex")


def test_what_cannot_be_pooled():
    table = study(n=400, binary=True)
    first = copies()[0]
    for other, fault in (
        (table[:300], "its rows"),
        (table[::-1], "the order of its rows"),
        (table.drop(columns="x2"), "its covariates"),
        (table.assign(a=table["a"] + 1), "its levels"),
        (table.assign(x1=table["x1"].mask(table.index < 9)), "whether 'x1' has gaps"),
        (study(1, n=400, binary=True), "nearly all of its values"),
    ):
        with pytest.raises(ValueError, match=f"number 2 differs from the first in {fault}"):
            kdpe.pool([first, quick_fit(other, binary=True)])
    with pytest.raises(ValueError, match="at least two fits"):
        kdpe.pool([first])
    with pytest.raises(TypeError, match="number 1 is a DataFrame"):
        kdpe.pool([table, table])
    with pytest.warns(kdpe.IntervalWarning, match="all the same"):
        same = kdpe.pool([first, first])
    assert same.estimate(kdpe.ATE()).ci == pytest.approx(first.estimate(kdpe.ATE()).ci)


def with_gaps(n=600):
    """The effect is 1. Whether the confounder is missing depends on the treatment and outcome."""
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < expit(1.2 * x1))
    table = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": a + 3 * x1 + x2 + rng.normal(size=n)})
    return table, table.assign(x1=table["x1"].mask(rng.random(n) < expit(-0.9 + x2 / 2 + a / 2)))


def test_imputing_removes_the_bias_of_an_indicator():
    whole, gappy = with_gaps()
    known = quick_fit(whole).estimate(kdpe.ATE())
    with pytest.warns(kdpe.BiasWarning, match="imputations"):
        flagged = quick_fit(gappy).estimate(kdpe.ATE())
    fit = quick_fit(gappy, imputations=10)
    imputed = fit.estimate(kdpe.ATE())
    assert (
        abs(imputed.value - known.value) < 1.5 * imputed.se < abs(flagged.value - known.value) / 2
    )
    assert imputed.se > known.se and 0.1 < imputed.missing_information < 0.8
    assert not any("Many values are missing" in text for text in fit.warnings)
    assert quick_fit(gappy, imputations=10).estimate(kdpe.ATE()).value == imputed.value


def test_gaps_take_values_that_occur_and_nothing_else_changes():
    whole, gappy = with_gaps()
    bands = pd.cut(whole["x2"], [-9, -0.5, 0.5, 9], labels=["middle", "high", "low"]).astype(object)
    gappy = gappy.assign(
        band=bands.mask(whole.index % 4 == 0), y=whole["y"].mask(whole.index % 9 == 0)
    )
    for repeat in quick_fit(gappy, imputations=2)._repeats:
        columns = pd.DataFrame(repeat.data.originals.columns)
        for name in ("x1", "band"):
            is_given = gappy[name].notna()
            assert columns[name].isin(gappy[name][is_given]).all()
            assert columns[name][is_given].equals(gappy[name][is_given])
            assert list(repeat.data.covariates.decoded(name)) == list(columns[name])
        assert (columns["band"] == bands)[gappy["band"].isna()].mean() > 0.8
        np.testing.assert_array_equal(repeat.data.outcome, gappy["y"])


def test_a_parameter_s_rule_reads_the_imputed_values():
    def value(law):
        outcome = law.regress("y", on=["a", "x1", "x2"])
        return law.mean(outcome.at(a=law["x1"] > 0) - outcome.at(a=0))

    glms = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
    whole, gappy = with_gaps()
    fit = kdpe.fit_parameter(gappy, value, imputations=3, **glms)
    assert fit.estimate().value == pytest.approx(
        kdpe.fit_parameter(whole, value, **glms).estimate().value, abs=0.12
    )
    for repeat in fit._repeats:
        np.testing.assert_array_equal(
            repeat.data.query_arms[0], repeat.data.inputs.decoded("x1") > 0
        )
    assert "is missing" not in " ".join(fit.warnings)


def test_a_joint_test_survives_few_imputations():
    """Its terms outnumber the degrees of freedom of the slope that was imputed."""
    like = kdpe.pool(copies()).estimate([kdpe.ATE()] * 7)
    few = type(like)(**vars(like) | {"_freedom": np.full(7, 3.0)})
    assert few._wald_tail(7 * 20.0, 7) == pytest.approx(stats.f.sf(20, 7, 3))


def test_imputations_compile_nothing_more_than_one_fit():
    whole, gappy = with_gaps()
    quick_fit(whole, rank=None).summary()
    compiled = []
    listener = lambda name, *_, **__: compiled.append(name)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        quick_fit(gappy, imputations=6, rank=None).summary()
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_with_nothing_to_impute_or_too_little_to_go_on():
    whole, _ = with_gaps()
    fit = quick_fit(whole, imputations=5)
    assert "nothing was imputed" in repr(fit) and fit.estimate(kdpe.ATE()).missing_information == 0
    with pytest.raises(ValueError, match="'x1' has only 4 values"):
        quick_fit(whole.assign(x1=whole["x1"][:4]), imputations=5)
    with pytest.raises(ValueError, match="imputations"):
        quick_fit(whole, imputations=1)
