import base64
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import kdpe_jax as kdpe
from tests.designs import pathways
from tests.designs.longitudinal import studies as policies
from tests.helpers import quick_fit, study

SPITEFUL = '<script>alert("$x$")</script>'


class Reading(HTMLParser):
    def __init__(self, fit, path, **options):
        super().__init__()
        self.tags = set()
        self.images = []
        self.texts = []
        fit.report(path, **options)
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            if name in ("src", "href"):
                self.images.append(
                    base64.b64decode(value.removeprefix("data:image/svg+xml;base64,"))
                )

    def handle_data(self, text):
        self.texts.append(text)


def test_it_stands_alone_keeps_labels_as_text_and_says_what_was_run(tmp_path):
    table = study(binary=True).assign(w=1 + np.arange(250) % 2, site=np.arange(250) // 2)
    table["a"] = table["a"].map({0: "0 usual", 1: SPITEFUL})
    table["town"] = np.where(table.index < 2, "hamlet", np.where(table["x2"] > 0, "north", "south"))
    table["y"] = table["y"].mask(table.index % 7 == 0)
    fit = quick_fit(
        table.set_axis(table.index + 987_000), binary=True, weights="w", cluster="site", seed=7
    )
    page = Reading(fit, tmp_path / "r.html", level=0.9)
    effect = fit.estimate(kdpe.ATE(), level=0.9)
    assert (
        "script" not in page.tags
        and SPITEFUL in page.text
        and not re.search(r"987,?\d{3}", page.text)
    )
    assert len(page.images) == 5 and all(b"<svg" in i and b"<script" not in i for i in page.images)
    assert f"(90% interval {effect.ci[0]:.3f} to {effect.ci[1]:.3f})" in page.text
    mean = np.average(table["x1"], weights=table["w"])
    assert f"x1, mean (SD) {mean:.2f} (" in page.text and " other not shown" in page.text
    said = (
        "weighted by w",
        "clustered by site",
        "LogisticRegression",
        "in 5 folds",
        "Seed 7",
        "E-value",
    )
    assert all(words in page.text for words in (*said, "missing at random", "Unadjusted"))
    assert "intervals ignore their bias: Plug-in (g-formula); Unadjusted." in page.text
    span = re.search(r"Student's t, with (\d+)(?: to (\d+))? degrees of freedom", page.text)
    assert int(span[1]) <= effect.degrees_of_freedom <= int(span[2] or span[1]) < 125


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pathways.instrument_fit(pathways.offered(), stop=0.0), "DID NOT CONVERGE, so"),
        (lambda: pathways.mediation_fit(pathways.mediated(), covariates=[]), "runs through m?"),
        (lambda: policies.quick_fit(policies.cohort(), at=3), "the risk of the event under each"),
    ],
    ids=["instrument", "mediation", "longitudinal"],
)
def test_other_designs_have_one(make, words, tmp_path):
    page = Reading(make(), tmp_path / "r.html")
    assert words in page.text and len(page.images) > 1 and "Other methods" in page.text


def test_e_values_are_those_of_the_risk_ratio_or_of_the_standardised_difference(tmp_path):
    def shown(name, *ratios):
        strengths = [max(r, 1 / r) for r in (ratios[0], np.clip(1, *ratios[1:]))]
        numbers = *ratios, *(r + np.sqrt(r * (r - 1)) for r in strengths)
        return "{} {:.2f} ({:.2f} to {:.2f}) {:.2f} {:.2f}".format(name, *numbers)

    fit = policies.quick_fit(policies.cohort(), at=3)
    ratio = fit.estimate(kdpe.RiskRatio(at=3))
    expected = shown("Risk ratio by period 3", ratio.value, *ratio.ci)
    assert expected in Reading(fit, tmp_path / "r.html").text
    fit = pathways.mediation_fit(table := pathways.mediated())
    effect = fit.estimate(kdpe.IndirectEffect())
    ratios = np.exp(0.91 * np.array([effect.value, *effect.ci]) / table["y"].std())
    assert shown("Natural indirect effect", *ratios) in Reading(fit, tmp_path / "r.html").text
