"""Labels, and the tables, reports and figures that a journal takes."""

import functools
import io
import pickle
import re
import zipfile

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyreadstat
import pytest

import kdpe_jax as kdpe
from tests.helpers import quick_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
SPITEFUL = r"[1] <b>50% & $x_1$ \input{a} | *β* ~ #2"
LABELS = {
    "a": {"label": "Drug", "levels": {0: "Placebo", 1: "Active"}},
    "y": {"label": "Death", "levels": {1: "Died", 0: "Lived"}},
    "x1": {"label": "Age", "unit": "years"},
    "x2": SPITEFUL,
    "time": {1: "Morning", 2: "Noon", 3: "Night"},
}


def people():
    return study(binary=True).assign(time=1 + np.arange(250) % 3)


@functools.cache
def fit():
    return quick_fit(people(), binary=True)


def word_rows(content):
    tables = docx.Document(io.BytesIO(content)).tables
    return [[[cell.text for cell in row.cells] for row in table.rows] for table in tables]


def test_labels_do_what_renaming_the_table_would():
    table = people()
    table["a"] = pd.Categorical.from_codes(table["a"], ["Placebo", "Active"])
    table["y"] = pd.Categorical.from_codes(table["y"], ["Lived", "Died"])
    table = table.rename(columns={"a": "Drug", "y": "Death", "x1": "Age (years)", "x2": SPITEFUL})
    renamed = quick_fit(table, binary=True, treatment="Drug", outcome="Death")
    labels = {name: LABELS[name] for name in ("a", "y", "x1", "x2")}
    assert fit().table("latex", labels=labels) == renamed.table("latex")


def test_the_word_tables_have_the_fit_s_numbers():
    baseline, effects = word_rows(fit().table("word", labels=LABELS, level=0.9))
    table = people()
    age = table["x1"][table["a"] == 1]
    assert baseline[0] == ["", "All", "Drug = Placebo", "Drug = Active"]
    assert baseline[2][::3] == ["Age (years), mean (SD)", f"{age.mean():.2f} ({age.std():.2f})"]
    assert baseline[3][0] == f"{SPITEFUL}, mean (SD)"
    assert [row[:2] for row in baseline[4:6]] == [["time, n (%)", ""], ["Morning", "84 (33.6%)"]]
    ratio = fit().estimate(kdpe.RiskRatio(), level=0.9)
    assert effects[0][2] == "90% CI"
    assert effects[2][0] == "Risk ratio" and effects[-1][0] == "Risk under Drug = Active"
    shown = [float(effects[2][1]), *map(float, effects[2][2].split(" to "))]
    assert shown == pytest.approx([ratio.value, *ratio.ci], abs=0.005)


def test_rows_and_decimals_can_be_chosen():
    wanted = [kdpe.OddsRatio(treated=0), kdpe.ArmMean(1)]
    (rows,) = word_rows(fit().table("word", "effects", estimands=wanted, digits=1, labels=LABELS))
    assert [row[0] for row in rows[1:]] == [
        "Odds ratio, Placebo against Active",
        "Risk under Drug = Active",
    ]
    assert [row[1] for row in rows[1:]] == [f"{fit().estimate(one).value:.1f}" for one in wanted]


def test_a_user_s_text_stays_text():
    latex = fit().table("latex", "baseline", labels=LABELS)
    escaped = r"{[}1{]} \textless{}b\textgreater{}50\% \& \$x\_1\$ \textbackslash{}input\{a\} "
    assert escaped + r"\textbar{} {*}$\beta${*} \textasciitilde{} \#2" in latex
    lines = [line for line in fit().table(labels=LABELS).splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {5, 6}
    assert r"\[1\] &lt;b&gt;50% &amp; \$x\_1\$ \\input{a} \| \*β\* \~ \#2" in lines[4]
    (rows,) = word_rows(fit().table("word", "baseline", labels={"x1": "a\0b\ufffe"}))
    assert rows[2][0] == "a\\x00b\ufffd, mean (SD)"


def test_the_report_as_a_word_file(tmp_path):
    path = tmp_path / "study.docx"
    older = fit().subgroup("x1 > -1 and time != 2")
    older.report(path, labels=LABELS)
    document = docx.Document(path)
    text = " ".join(paragraph.text for paragraph in document.paragraphs)
    assert "on Death, in the subgroup Age (years) > -1 and time != Noon" in text
    assert "If everyone in the subgroup had Drug = Active rather than Placebo" in text
    assert (
        "the risk of Death = Died" in text
        and "Table 2." in text
        and not re.search(r"\bx[12]\b", text)
    )
    vectors = [name for name in zipfile.ZipFile(path).namelist() if name.endswith(".svg")]
    assert len(vectors) == len(document.inline_shapes) == 4


def test_labels_stay_with_a_fit_and_leave_its_names_alone(tmp_path):
    labelled = quick_fit(people(), binary=True, labels=LABELS)
    labelled.save(tmp_path / "fit.kdpe")
    loaded = kdpe.load(tmp_path / "fit.kdpe")
    assert repr(loaded).startswith("Effect of Drug on Death") and "ArmMean(1)" in loaded.details()
    pd.testing.assert_frame_equal(loaded.summary(), fit().summary())
    assert "Weight (years)" in loaded.table(labels={"x1": "Weight"})

    def treated_risk(density):
        return density.mean(1)

    for estimand, name in (
        (kdpe.RiskRatio(treated=0), "Placebo against Active"),
        (treated_risk, "treated risk"),
    ):
        axes = loaded.plot("compare", estimand=estimand).axes[0]
        assert name in " ".join(axes.get_xlabel().split())
        assert axes.lines[1].get_xdata()[0] == pytest.approx(fit().estimate(estimand).value)
    panel = loaded.heterogeneity(["x1", "time"]).plot().axes
    assert panel[0].get_xlabel() == "Age (years)" and "Active against Placebo" in " ".join(
        panel[0].get_ylabel().split()
    )
    assert [tick.get_text() for tick in panel[1].get_xticklabels()] == ["Morning", "Noon", "Night"]


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_labels_come_from_a_file(kind, tmp_path):
    path = tmp_path / f"study.{kind}"
    getattr(pyreadstat, f"write_{kind}")(people(), path, column_labels={"x1": "Age", "a": "Drug"})
    assert "| Age, mean (SD) |" in fit().table(labels=path)
    if kind == "sav":
        assert "Effect of Drug on y" in repr(quick_fit(pd.read_spss(path), binary=True))


@pytest.mark.parametrize("kind", ["effects", "compare", "overlap", "balance", "learners", "flow"])
@pytest.mark.parametrize(("width", "millimetres"), [("single", 85), (140, 140)])
def test_a_figure_fits_a_journal_s_column(kind, width, millimetres):
    figure = fit().plot(kind, width=width, labels=LABELS)
    figure.canvas.draw()
    assert figure.get_figwidth() * 25.4 == pytest.approx(millimetres)
    box = figure.get_tightbbox()
    assert box.x0 > -0.02 and box.x1 < figure.get_figwidth() + 0.02
    assert all(axes.get_position().width > 0.4 for axes in figure.axes)
    sizes = [text.get_fontsize() for text in figure.findobj(plt.Text) if text.get_text()]
    assert min(sizes) >= 6 and max(sizes) <= 9


def test_a_pdf_has_fonts_that_journals_take():
    file = io.BytesIO()
    figure = fit().plot(width="double")
    figure.savefig(file, format="pdf")
    assert b"/CIDFontType2" in file.getvalue() and b"/Type3" not in file.getvalue()
    assert len(pickle.loads(pickle.dumps(figure)).axes) == 2


def test_faults_in_what_is_asked(tmp_path):
    for call, message in (
        (lambda: fit().table("pdf"), "needs a format"),
        (lambda: fit().table("latex", "all"), "which must be"),
        (lambda: fit().table(tmp_path / "none" / "t.tex"), "folder does not exist"),
        (lambda: fit().plot(width=3.3), "60 to 400 millimetres"),
        (lambda: fit().table(labels={"a": {0: "Same", 1: "Same"}}), "its own label"),
        (lambda: fit().table(labels={"a": {"label": "Drug", "units": "mg"}}), "units"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(kdpe.InputWarning, match="Did you mean 'time'"):
        fit().table(labels={"a": "Drug", "times": "Shift"})
    twins = fit().table("latex", labels={"x1": "Age", "x2": "Age"})
    assert "Age {[}x1{]}" in twins and "Age {[}x2{]}" in twins
