import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kdpe_jax as kdpe
from tests.designs import pathways
from tests.designs.longitudinal import studies as policies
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
    effect, means = fit.estimate(kdpe.ATE()), fit.summary()["value"]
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


def test_many_arms_fit_a_screen_and_the_rest_comes_on_request():
    table = study(n=600).assign(a=np.tile(list("ABCD"), 150))
    table["y"] += 1.5 * (table["a"] == "C") - 1.5 * (table["a"] == "D")
    fit = quick_fit(table.assign(y=table["y"] > 0), binary=True)
    text, rows = str(fit), fit.summary()
    assert text.count("\n") < 24 and "RiskRatio" not in text and "has 16 more estimates" in text
    assert re.search(r"between -[\d.]+ \(D\) and \+[\d.]+ \(C\)", answer(fit)[0])
    line = next(line for line in text.splitlines() if line.startswith("ATE(treated=C"))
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
    plt.close(figure)
