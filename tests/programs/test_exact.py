"""With few values and a finished flow, any program gives its saturated estimate and that one's
influence function, however wrong the learners are.
"""

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.tree import DecisionTreeClassifier

from tests.closed_forms import assert_exact, parts_of_error
from tests.programs.studies import EXACT, N, discrete, fit_quietly, saturated

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")


def att(law):
    outcome = law.regress("y", on=["a", "g"])
    return law.mean(outcome.at(a=1) - outcome.at(a=0), where="a == 1")


def missing(law):
    return law.mean(law.regress("seen", on=["g"]).at() * law["a"]) / law.mean(law["a"])


def rule(law):
    outcome = law.regress("y", on=["label", "g"])
    return law.mean((1 + law["g"]) * outcome.at(label=np.where(law["g"] > 0, "drug", "none")))


def indirect(law):
    nested = law.regress(law.regress("y", on=["a", "m", "g"]).at(a=1), on=["a", "g"])
    return law.mean(nested.at(a=1) - nested.at(a=0))


def front_door(law):
    outcome = law.regress("y", on=["a", "m", "g"])
    chance = law.regress("a", on=["g"]).at()
    averaged = chance * outcome.at(a=1) + (1 - chance) * outcome.at(a=0)
    return law.mean(law.regress(averaged, on=["a", "g"]).at(a=1))


def spread_about_a_mean(law):
    squares = (law["y"] - law.mean(law.regress("seen", on=["g"]).at()) + 1) ** 2
    return law.mean(law.regress(squares, on=["g"], where="a == 0").at()) ** 0.5


def risks(law):
    chance = law.regress("m", on=["a", "g"])
    return law.mean(law.regress(chance.at(a=0) - chance.at(a=1), on=["g"]).at() ** 2)


def first(parameter):
    return parameter


PROGRAMS = [att, missing, rule, indirect, front_door, spread_about_a_mean]


@pytest.mark.parametrize("program", PROGRAMS)
def test_it_is_the_saturated_estimate(program):
    table = discrete()
    fit = fit_quietly(table, program, weights="w", **EXACT)
    formula = saturated(table, program)
    weights = table["w"].to_numpy()
    parts = parts_of_error(formula, weights)
    found = fit.estimate()
    assert found.converged and found.value == pytest.approx(formula(weights), abs=0.02 * found.se)
    # Each row's leverage is undone too, which adds 1 / 2m in a cell of m rows.
    assert np.linalg.norm(fit.influence() / N - parts) < 0.04 * np.linalg.norm(parts)


@pytest.mark.parametrize("program", [att, missing, rule, indirect])
def test_its_learned_weights_alone_debias_a_constant(program):
    table = discrete()
    learners = {"outcome_learner": DummyRegressor(), "treatment_learner": DecisionTreeClassifier()}
    fit = fit_quietly(table, program, folds=1, **learners)
    found = fit.compare(clip=0)
    truth = saturated(table, program)(np.ones(N))
    se = found.loc["ulfs-kdpe", "se"]
    assert abs(found.loc["plug-in", "value"] - truth) > 2 * se or program is missing
    np.testing.assert_allclose(found.loc[["aipw", "tmle"], "value"], truth, atol=0.05 * se)


def test_a_difference_of_risks_is_not_held_between_0_and_1():
    fit = fit_quietly(discrete(), risks, outcome_learner=DummyRegressor(), **EXACT)
    assert fit.estimate().value == pytest.approx(saturated(discrete(), risks)(np.ones(N)), rel=1e-3)


def test_a_nested_response_may_grow_far_past_its_first_range():
    table = discrete().assign(y=lambda t: 1000 * t["y"])
    found = fit_quietly(table, indirect, outcome_learner=DummyRegressor(), **EXACT).estimate()
    truth = saturated(table, indirect)(np.ones(N))
    assert found.converged and found.value == pytest.approx(truth, abs=0.02 * found.se)


def test_a_subgroup_is_the_program_within_it():
    table = discrete()
    fit = fit_quietly(table, att, **EXACT).subgroup("g > 0")
    inside = table.query("g > 0")
    assert_exact(fit, first, saturated(inside, att))
    textbook = fit.estimate(variance="influence").se
    assert textbook == pytest.approx(fit.estimate().se, rel=0.1)
