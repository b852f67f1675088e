import dataclasses
import re

import numpy as np
import pytest

import kdpe_jax as kdpe
from kdpe_jax.reporting import Finding, changes
from kdpe_jax.results._document import effects_of
from tests.designs import pathways
from tests.designs.longitudinal import studies as policies
from tests.designs.survival import studies as survival
from tests.helpers import quick_fit, study


def answer(fit):
    """Its words, and its numbers."""
    text = " ".join(str(fit).split("\n\n")[0].split("\nWarning")[0].split("\n", 1)[1].split())
    return text, [float(found) for found in re.findall(r"[-+]?\d+\.\d+", text)]


def test_the_answer_comes_first_in_the_users_labels():
    table = study(binary=True).replace({"a": {0: "usual", 1: "new {0}"}, "y": {0: "no", 1: "yes"}})
    fit = quick_fit(table, binary=True)
    text, numbers = answer(fit)
    assert text.startswith("If everyone had a = usual rather than new {0}, the risk of y = yes ")
    effect = fit.estimate(kdpe.ATE())
    means = fit.summary()["value"]
    expected = [effect.value, *effect.ci, means["ArmMean(new {0})"], means["ArmMean(usual)"]]
    assert effect.value < 0 and numbers == pytest.approx(expected, abs=1e-3)
    assert "trace error" not in str(fit) and "trace error" in fit.details()
    assert "90% interval" in fit.details(level=0.9)
    assert answer(fit.subgroup("x2 > -1"))[0].startswith("If everyone in the subgroup had")


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
def test_warnings_stand_between_the_answer_and_the_table():
    head = str(quick_fit(study(), stop=0.0)).split("\n\n")[0].splitlines()
    assert head[1].startswith("The flow DID NOT CONVERGE")
    assert any(line.startswith("Warning: The outcome flow did not") for line in head)


def test_a_cause_of_bias_is_said_once_for_all_of_its_estimands():
    wrong = {"outcome_predictions": np.zeros((250, 2)), "propensity": 0.5}
    fit = quick_fit(study(), stop=1e3, quiet=True, **wrong)
    rows = fit.summary()
    names = rows.index[~rows["score_solved"]]
    assert len(names) > 1
    for text in (fit.details(), fit._repr_html_(), fit.table("markdown", "effects")):
        assert " ".join(text.split()).count("The flow left the score") == 1
    listed = f"score of {', '.join(names[:-1])} and {names[-1]} unsolved"
    assert listed in " ".join(fit.details().split())


def test_two_risks_have_the_same_decimals():
    fit = quick_fit(study(binary=True), binary=True)
    report = fit._report(0.95)
    risks = [one for one in report.findings if isinstance(one.estimand, kdpe.ArmMean)]
    shown = [
        Finding(estimand, dataclasses.replace(estimate, covariance=np.array([[se**2]])))
        for (estimand, estimate), se in zip(risks, (0.028, 0.032), strict=True)
    ]
    report = report._replace(shown=shown)
    assert [row[2] for row in report.table()[1:]] == ["0.0280", "0.0320"]
    assert [row[3] for row in effects_of(report).body] == ["0.0280", "0.0320"]


def test_many_arms_fit_a_screen_and_the_rest_comes_on_request():
    table = study(n=600).assign(a=np.tile(list("ABCD"), 150))
    table["y"] += 1.5 * (table["a"] == "C") - 1.5 * (table["a"] == "D")
    fit = quick_fit(table.assign(y=table["y"] > 0), binary=True)
    text = str(fit)
    rows = fit.summary()
    assert text.count("\n") < 24 and "RiskRatio" not in text and "has 16 more estimates" in text
    assert re.search(
        r'\+[\d.]+ \(95% [^;]*\) for "C"; -[\d.]+ \(95% [^;]*\) for "D"', answer(fit)[0]
    )
    line = next(line for line in text.splitlines() if line.startswith("ATE(treated=C)"))
    ends = [float(end) for end in re.search(r"from (\S+) to (\S+)", line).groups()]
    assert ends == pytest.approx(list(rows["value"][["ArmMean(A)", "ArmMean(C)"]]), abs=1e-3)
    assert all(f"\n{name} " in fit.details() for name in rows.index)


def test_mediation_splits_its_total_and_a_weak_instrument_answers_with_its_robust_set():
    fit = pathways.mediation_fit(pathways.mediated())
    parts = fit.estimate([kdpe.ATE(), kdpe.IndirectEffect(), kdpe.DirectEffect()]).value
    assert answer(fit)[1][::3] == pytest.approx(parts, abs=1e-3)
    with pytest.warns(kdpe.IntervalWarning):
        weak = pathways.instrument_fit(pathways.offered(compliers=0))
    assert "(robust 95% set: " in answer(weak)[0] and "interval" not in answer(weak)[0]


def test_one_policy_has_a_level_and_no_change():
    fit = policies.quick_fit(policies.cohort(), policies={"never": 0}, at=3)
    text, numbers = answer(fit)
    assert text.startswith(
        'If everyone followed "never", the risk of the event by period 3 would be'
    )
    assert numbers[0] == pytest.approx(fit.estimate(kdpe.Risk("never", at=3)).value, abs=1e-3)


def test_the_flows_plot_shades_the_final_interval():
    fit = quick_fit(study())
    figure = fit.plot("flow", estimand=kdpe.ATT(), level=0.8)
    (band,) = figure.axes[0].patches
    ends = band.get_y(), band.get_y() + band.get_height()
    assert ends == pytest.approx(fit.estimate(kdpe.ATT(), level=0.8).ci)


def test_many_contrasts_give_their_range_and_never_pass_for_an_interval():
    effect = quick_fit(study()).estimate(kdpe.ATE())

    def finding(level, value):
        entry = effect._entries[0]._replace(levels=(level, "none"))
        found = dataclasses.replace(effect, value=value, _entries=(entry,))
        return Finding(kdpe.ATE(treated=level, control="none"), found)

    text = changes([finding(*pair) for pair in zip("wxyz", (0.1, 3.0, -2.0, 0.0), strict=True)])
    assert re.fullmatch(
        r'.* -2.0+ for "y" up to \+3.0+ for "x". Of the 4 intervals, 2 exclude 0', text
    )


def test_competing_causes_are_both_in_the_answer():
    fit = survival.quick_fit(survival.people(causes=2), at=2)
    text, numbers = answer(fit)
    expected = fit.estimate([kdpe.RiskDifference(at=2, cause=cause) for cause in (1, 2)]).value
    assert "Competing with it, the risk of event = 2 by time = 2" in text
    assert numbers[::5] == pytest.approx(expected, abs=1e-3) and "any cause" in str(fit)


def test_a_policy_is_said_in_words_and_an_atom_is_no_end_of_the_usual_doses():
    fit = policies.quick_fit(policies.cohort(), policies={"never": 0, "late": [0, 1, 1]}, at=3)
    text = " ".join(str(fit).split())
    assert '"never" gives 0 (the reference' in text and '"late" gives in turn 0, 1, 1' in text
    assert '"up" gives 0.3 more (' in " ".join(
        str(policies.quick_dose_fit(policies.doses())).split()
    )
    table = policies.doses().assign(a=lambda t: (t["a"] - 0.2).clip(0))
    name = policies.quick_dose_fit(table, policies={}).summary().index[0]
    ends = [float(end) for end in re.findall(r"=([\d.]+)", name)]
    assert ends == pytest.approx(
        table.query("a > 0")["a"].quantile([0.75, 0.25]).tolist(), abs=0.06
    )
