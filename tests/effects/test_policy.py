import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kdpe_jax as kdpe
from kdpe_jax.cli import _commands
from kdpe_jax.cli._main import main
from kdpe_jax.effects._cuts import Condition, Cut, cuts_of, in_words
from kdpe_jax.effects._sample import Sample
from kdpe_jax.effects._tree import _LEAF_PRICE, Search
from kdpe_jax.tables import Encoding, encode
from tests.effects.studies import N, conditional, effect_of, fit_of, fitted, people, study

NEW = people(1, 2000).query("abs(x) < 3")


def treats(policy, rows=NEW):
    return (policy.predict(rows) == "pill").to_numpy()


@pytest.mark.parametrize("depth", [2, 3, None])
def test_it_finds_who_benefits_and_what_that_is_worth(depth):
    policy = fitted().policy(depth=depth)
    assert np.mean(treats(policy) == (effect_of(NEW) > 0)) > 0.96
    # A third gain 2, and the rest are spared a loss of 1. The untreated's mean is 0.
    for found in (policy.value, policy.gain):
        assert abs(found.value - 2 / 3) < 3 * found.se < 0.3
    gains = policy.gains()["value"]
    assert policy.gain.value == gains.min()
    for level in ("none", "pill"):
        plain = fitted().estimate(kdpe.ArmMean(level)).value
        assert gains[f"giving everyone {level}"] == pytest.approx(policy.value.value - plain)
    assert policy.predict().index.equals(study().index)
    assert (policy.predict() == policy.predict(study())).all()


def test_the_printed_rule_is_the_one_that_predicts():
    policy = fitted().policy()
    (who,) = policy.rule().query("level == 'pill'").index
    parts = sorted(who.split(" and "))
    assert parts[1] == "region is east or west" and f"{who}: give pill" in repr(policy)
    np.testing.assert_array_equal(NEW.eval(f"{parts[0]} and region != 'north'"), treats(policy))
    assert len(fitted().policy(depth=1).rule()) == 2
    assert "region" not in repr(fitted().policy(["age", "x"]))


def test_a_rule_learned_from_noise_gains_nothing_on_held_out_rows():
    rng = np.random.default_rng(7)
    table = pd.DataFrame(rng.normal(size=(N, 12))).assign(a=np.arange(N) % 2, y=rng.normal(size=N))
    fit = fit_of(table, propensity=0.5)
    policy = fit.policy(depth=3, cost=fit.estimate(kdpe.ATE()).value)
    assert len(policy.rule()) > 2 and policy.gain.ci[0] < 0 and "do not show" in repr(policy)


@pytest.mark.parametrize("depth", [1, 2, 3, None])
def test_a_budget_with_a_cost_where_lower_is_better(depth):
    table = study().assign(y=lambda t: -t["y"], w=1 + 3 * (study()["age"] > 65))
    policy = fit_of(table, weights="w").policy(depth=depth, budget=0.2, cost=0.1, better="lower")
    is_treated = treats(policy, table)
    assert 0.1 < np.average(is_treated, weights=table["w"]) <= 0.2 + 1e-6
    assert effect_of(table)[is_treated].mean() > (0.5 if depth == 1 else 1.7)
    truth = np.average(-table["x"] - is_treated * (effect_of(table) - 0.1), weights=table["w"])
    assert abs(policy.value.value - truth) < 3 * policy.value.se
    gains = policy.gains()["value"]
    assert policy.gain.value == gains.drop("giving everyone pill").min() and len(gains) == 3


def test_a_cost_above_every_benefit_treats_nobody():
    policy = fitted().policy(cost=5)
    assert policy.rule().index.tolist() == ["everyone"] and not treats(policy).any()
    assert policy.value.value == pytest.approx(fitted().estimate(kdpe.ArmMean("none")).value)
    assert (
        policy.gain.value == 0
        and policy.value.se >= fitted().estimate(kdpe.ArmMean("none")).se - 1e-9
    )


@pytest.mark.parametrize("depth", [2, None])
def test_a_cost_by_person(depth, tmp_path):
    table = study().assign(price=lambda t: 4.0 * (t["region"] == "west"))
    by = ["age", "region", *["price"] * (depth is None)]
    fitted_rule = fit_of(table).policy(by, depth=depth, cost="price")
    fitted_rule.save(tmp_path / "rule.kdpe")
    policy = kdpe.load(tmp_path / "rule.kdpe")
    assert repr(policy) == repr(fitted_rule)
    assert np.mean(treats(policy, table) == (effect_of(table) > table["price"])) > 0.95
    if depth is None:
        with pytest.warns(kdpe.OverlapWarning, match="'price' is far outside"):
            assert not treats(policy, NEW.assign(price=9)).any()


def test_a_budget_that_no_group_fits_is_said_to_be_unspent():
    with pytest.warns(kdpe.InputWarning, match="treats 0% of people, though the budget is 20%"):
        policy = fitted().policy("region", depth=None, budget=0.2)
    assert "Warning: The rule treats 0%" in repr(policy) and "beats giving" in repr(policy)


@pytest.mark.parametrize("depth", [1, None])
def test_the_budget_holds_in_all_rows_when_some_choose_the_rule(depth, monkeypatch):
    young = np.flatnonzero((study()["age"] < 50) | (np.arange(N) % 2 == 0))
    monkeypatch.setattr(Sample, "reference", young)
    assert 0.15 < treats(fitted().policy("age", depth=depth, budget=0.2), study()).mean() <= 0.2


def test_a_cut_at_a_tied_value_is_printed_as_it_is_used():
    values = np.append(np.linspace(-1, 1, 200), np.full(100, np.float32(0.1)))
    encoding, x = Encoding.of(encode({"v": pd.Series(values)}, 300, [], []), ["v"], values < 2)
    for cut in cuts_of(encoding, x, values)[1:]:
        words = in_words([Condition(cut, True)], encoding)
        np.testing.assert_array_equal(pd.DataFrame({"v": values}).eval(words), cut(x))


def test_three_arms():
    rng = np.random.default_rng(7)
    table = people().assign(a=rng.choice(["none", "old", "young"], N))
    best = np.where(table["age"] > 50, "old", "young")
    table["y"] = (
        np.where(table["a"] == "none", 1, 2 * (table["a"] == best)) + rng.normal(size=N) / 2
    )
    fit = fit_of(table)
    policy = fit.policy(depth=1)
    assert np.mean(policy.predict() == best) > 0.95 and abs(policy.value.value - 2) < 0.2
    assert set(fit.policy(depth=None, cost={"young": 3}).predict()) == {"none", "old"}
    assert set(fit.policy(treated="young", depth=1).predict()) == {"none", "young"}
    assert set(fit.policy(control="old", cost=9).predict()) == {"old"}
    found = fit.cate("age", treated="old", control="young").predict({"age": [30, 70]})
    np.testing.assert_allclose(found["effect"], [-2, 2], atol=0.4)
    with pytest.raises(ValueError, match="say which to compare"):
        fit.cate()


@given(st.integers(0, 1000), st.sampled_from([1, 2]))
def test_the_search_is_exhaustive(seed, arms):
    rng = np.random.default_rng(seed)
    x = np.array(list(itertools.product(range(3), range(3), range(2))) * 10, float)
    weights = rng.dirichlet(np.ones(len(x)))
    benefits = rng.normal(size=(arms, len(x)))
    cuts = [Cut((), 0.5), *(Cut((j,), t) for j, t in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)])]
    rewards = np.vstack([np.zeros(len(x)), benefits]) * weights
    price = _LEAF_PRICE * weights @ np.abs(benefits).max(axis=0)

    def best(rows, depth):
        if depth == 0:
            return rewards[:, rows].sum(axis=1).max() - price * rows.any()
        return max(best(rows & cut(x), depth - 1) + best(rows & ~cut(x), depth - 1) for cut in cuts)

    search = Search(cuts, x, weights)
    worth = {}
    for depth in (1, 2, 3):
        tree = search.best(benefits, depth, None)
        assert (tree.members(x).sum(axis=0) == 1).all()
        worth[depth] = rewards[tree(x), np.arange(len(x))].sum() - price * len(tree.leaves)
        limited = search.best(benefits, depth, 0.2)
        assert (limited.members(x).sum(axis=0) == 1).all() and weights @ (limited(x) > 0) <= 0.2001
    everyone = np.ones(len(x), bool)
    np.testing.assert_allclose(
        [worth[1], worth[2]], [best(everyone, 1), best(everyone, 2)], atol=1e-6
    )
    assert worth[2] - 1e-6 <= worth[3] <= best(everyone, 3) + 1e-6


def test_the_words_say_where_a_gap_goes():
    given = {"age": pd.Series([20, 40, 60, None]), "sex": pd.Series(["f", "m", None, "m"])}
    encoding, _ = Encoding.of(encode(given, 4, [], []), ["age", "sex"], np.ones(4, bool))

    def words(*conditions):
        return in_words([Condition(Cut((j,), t), side) for j, t, side in conditions], encoding)

    assert words((0, 30, True), (0, 50, False)) == "30 < age <= 50 (or missing)"
    assert words((0, 50, True), (2, 0.5, False)) == "age > 50 and sex is m or missing"
    assert words((1, 0.5, True)) == "age is missing"
    assert words((1, 0.5, False), (0, 30, True)) == "age > 30"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 4}, "depth must be 1, 2 or 3"),
        ({"budget": 30}, "greatest share"),
        ({"cost": "region"}, "not a covariate of numbers"),
        ({"cost": "x", "by": "age", "depth": None}, "would use 'x'"),
        ({"cost": np.nan}, "cost must be a number"),
        ({"cost": {"drug": 1}}, "no level 'drug'"),
        ({"estimand": kdpe.ATT()}, "cannot be chosen for ATT"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted().policy(**options)


def test_the_report_has_a_section_on_request(tmp_path):
    policy = fitted().policy()
    fitted().report(tmp_path / "r.html", cate=conditional(), policy=policy)
    text = (tmp_path / "r.html").read_text()
    assert "Whom to treat" in text and "region is east or west" in text and "Calibration" in text
    with pytest.raises(ValueError, match="this same fit's cate"):
        fitted().subgroup("x > 0").report(tmp_path / "r.html", cate=conditional())


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_commands, "fit", lambda table, **_: fit_of(table))
    study().to_csv("study.csv", index=False)
    NEW[:30].assign(id=["", "1.10", *(f"{k:03}" for k in range(2, 30))]).to_csv(
        "new.csv", index=False
    )
    return ["fit", "study.csv", "--treatment", "a", "--outcome", "y"]


def test_the_command_writes_the_librarys_effects(command, capsys):
    flags = "--by age,region --rule threshold --cost pill=0.5 --budget 0.25 --level 0.9 --json"
    files = "--predict new.csv --keep id --effects out.csv"
    assert main([*command, *flags.split(), *files.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    written = pd.read_csv("out.csv", dtype={"id": str})
    cate = fitted().cate(["age", "region"], level=0.9)
    policy = fitted().policy(["age", "region"], depth=None, cost=0.5, budget=0.25)
    np.testing.assert_allclose(
        written[["effect", "se", "low", "high"]], cate.predict(NEW[:30]), atol=1e-4
    )
    assert written["level"].tolist() == policy.predict(NEW[:30]).tolist()
    assert written["id"][[1, 7]].tolist() == ["1.10", "007"] and written["row"][7] == 8
    assert printed["policy"]["value"]["value"] == pytest.approx(policy.value.value)
    assert printed["cate"]["by"] == ["age", "region"]


def test_the_command_refuses_a_flag_with_no_effect_and_keeps_the_fit(command, capsys, tmp_path):
    assert main([*command, "--budget", "0.2"]) == 1
    assert "--budget has no effect without --rule" in capsys.readouterr().err
    assert main([*command, "--predict", "new.csv", "--effects", "new.csv"]) == 1
    assert "would overwrite the new rows" in capsys.readouterr().err
    assert main([*command, "--cate", "--by", "y", "--save", "fit.kdpe"]) == 1
    assert "ATE" in capsys.readouterr().out and (tmp_path / "fit.kdpe").exists()
    flags = "--rule 1 --better lower --effects out.csv --keep age --subgroup x>0"
    assert main([*command, *flags.split()]) == 0
    assert "pass --better higher" in " ".join(capsys.readouterr().out.split())
    np.testing.assert_allclose(pd.read_csv("out.csv")["age"], study().query("x > 0")["age"])
