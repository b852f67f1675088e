import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax.cli import _commands
from kdpe_jax.cli._flag_values import DGPS, LEARNERS, METHODS
from kdpe_jax.cli._main import main
from tests.designs.did.studies import fit_of, panel
from tests.designs.longitudinal.studies import cohort, doses, lengthened
from tests.designs.pathways import mediated, offered
from tests.designs.survival.studies import people
from tests.helpers import study

ROLES = ["--treatment", "a", "--outcome", "y"]


@pytest.fixture
def file(tmp_path):
    table = study().assign(a=lambda t: t["a"].map({0: "placebo", 1: "drug"}))
    table.to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    return str(tmp_path / "data.csv")


def test_fit_prints_the_librarys_answer_as_json(file, tmp_path, capsys):
    saved = str(tmp_path / "fit.kdpe")
    assert main(["fit", file, *ROLES, "--reference", "placebo", "--json", "--save", saved]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = kdpe.fit(study(), treatment="a", outcome="y", progress=False).estimate(kdpe.ATE())
    own = printed["estimates"]["ATE"]
    assert [own["value"], own["se"], *own["ci"]] == pytest.approx(
        [expected.value, expected.se, *expected.ci]
    )
    assert printed["converged"] and printed["levels"] == ["placebo", "drug"]
    assert (own["treated"], own["control"]) == ("drug", "placebo")
    assert printed["estimates"]["ArmMean(drug)"]["p_value"] is None
    assert kdpe.load(saved).estimate(kdpe.ATE()).value == pytest.approx(expected.value)


def test_details_come_on_request(file, tmp_path, capsys):
    assert main(["fit", file, *ROLES, "--folds", "2", "--plot", str(tmp_path / "p.svg")]) == 0
    assert "ATT" in (tmp_path / "p.svg").read_text()
    assert capsys.readouterr().out.endswith("--details has the solver's figures.\n")
    assert main(["fit", file, *ROLES, "--folds", "2", "--details"]) == 0
    assert "trace error" in capsys.readouterr().out


def test_a_subgroup_is_the_librarys(file, capsys):
    flags = ["--reference", "placebo", "--subgroup=x1 > 0", "--subgroup=x2 < 2", "--json"]
    assert main(["fit", file, *ROLES, *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    fit = kdpe.fit(study(), treatment="a", outcome="y", progress=False)
    expected = fit.subgroup("x1 > 0 and x2 < 2").estimate(kdpe.ATE()).value
    assert printed["estimates"]["ATE"]["value"] == pytest.approx(expected)
    assert printed["subgroup"] == "x1 > 0 and x2 < 2"


def test_the_outcomes_reference_is_the_label_that_is_no_event(tmp_path, capsys):
    table = study(binary=True)
    table.assign(y=table["y"].map({1: "case", 0: "control"})).to_csv(tmp_path / "t", index=False)
    flags = ["--outcome-reference", "control", "--folds", "2", "--json"]
    assert main(["fit", str(tmp_path / "t"), *ROLES, *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["event"] == "case" and not printed["warnings"]


def test_names_in_another_case_and_codes_that_look_like_numbers(tmp_path, monkeypatch):
    table = study().assign(Site=[f"1.{1 + k % 20}" for k in range(250)], part=[0, 1] * 125)
    table.assign(Code=table["Site"]).rename(columns=str.title).to_csv(tmp_path / "t", index=False)
    calls = []
    monkeypatch.setattr(_commands, "fit", lambda *table, **options: calls.append((*table, options)))
    monkeypatch.setattr(_commands, "finished", lambda *arguments: 0)
    flags = "--cluster site --covariates X1,code --categorical CODE --folds PART --reference 1.0"
    assert main(["fit", str(tmp_path / "t"), *ROLES, *flags.split(), "--n-jobs", "-2"]) == 0
    ((read, options),) = calls
    assert options["n_jobs"] == -2
    assert (options["cluster"], options["folds"], options["covariates"]) == (
        "Site",
        "Part",
        ["X1", "Code"],
    )
    assert read["Site"].nunique() == read["Code"].nunique() == 20
    assert list(read["A"].cat.categories) == [1, 0]


def test_errors_are_one_line(file, capsys):
    for arguments, message in [
        (["nowhere.csv", *ROLES], "Cannot open nowhere.csv"),
        ([file, *ROLES, "--covariates", "x1,x3"], "no column 'x3'"),
        ([file, *ROLES, "--reference", "none"], "not a level of 'a'"),
        ([file, *ROLES, "--cate", "--treated", "none"], "--treated none is not a level"),
        ([file, *ROLES, "--save", file], "would overwrite the data"),
    ]:
        assert main(["fit", *arguments]) == 1
        out, error = capsys.readouterr()
        assert not out and error.count("\n") == 1 and message in error
    with pytest.raises(SystemExit, match="2"):
        main(["fit", file])
    assert capsys.readouterr().err.count("\n") == 1
    for flags in (["--njobs", "2"], ["--n-jobs", "0"]):
        with pytest.raises(SystemExit, match="2"):
            main(["fit", file, *ROLES, *flags])
        assert "see kdpe fit --help" in capsys.readouterr().err


def test_simulate(capsys):
    options = ["--n", "100", "--replicates", "4", "--learner", "splines", "--methods", "aipw"]
    assert main(["simulate", *options, "--json"]) == 0
    out, error = capsys.readouterr()
    first = json.loads(out)["summary"][0]
    assert (first["method"], first["estimand"], first["converged"]) == ("aipw", "ATE", 4)
    assert (first["treated"], first["control"]) == (1, 0)
    assert "4/4" in error and "\r" not in error


def test_simulate_a_grid_with_its_pairs_and_files(tmp_path, capsys):
    options = "--dgp dgp1,DGP2 --n 60,100 --replicates 4 --learner splines --methods aipw,plug-in"
    names = {"--estimates": "all.csv", "--plot": "a.png", "--zipper": "z.pdf", "--report": "r.html"}
    files = [text for flag, name in names.items() for text in (flag, str(tmp_path / name))]
    assert main(["simulate", *options.split(), *files, "--compare", "plug-in", "--json"]) == 0
    content = json.loads(capsys.readouterr().out)
    rows = pd.read_csv(tmp_path / "all.csv").query(
        "dgp == 'DGP1' and n == 60 and estimand == 'ATE'"
    )
    errors = (rows["value"] - content["truth"]["DGP1"]["ATE"]) ** 2
    squares = errors.groupby(rows["method"]).mean()
    ratio = content["comparisons"][0]["rmse_ratio"]
    assert ratio**2 == pytest.approx(squares["aipw"] / squares["plug-in"])
    assert (tmp_path / "z.pdf").read_bytes().startswith(b"%PDF") and len(content["summary"]) == 24
    assert (tmp_path / "a.png").stat().st_size and "<img" in (tmp_path / "r.html").read_text()


def test_the_example_agrees_with_hernan_and_robins(capsys):
    assert main(["example", "--json"]) == 0
    effect = json.loads(capsys.readouterr().out)["estimates"]["ATE"]
    assert 2.9 < effect["value"] < 4.0 and 0.42 < effect["se"] < 0.60


@pytest.mark.parametrize(
    "arguments", ["--help", "fit --help", "fit x --tretment a", "simulate --methods x"]
)
def test_help_and_mistakes_need_no_slow_import(arguments):
    line = [sys.executable, "-X", "importtime", "-m", "kdpe_jax", *arguments.split()]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == (0 if "help" in arguments else 2)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "argparse" in imported and not {"jax", "sklearn", "pandas", "scipy"} & imported


def test_the_names_in_the_grammar_are_the_librarys():
    methods = {name: getattr(kdpe.baselines, name) for name in kdpe.baselines.__all__}
    del methods["AbstractMethod"], methods["Estimates"], methods["Function"]
    assert {method.name: name for name, method in methods.items()} == METHODS
    own = {"DGP", "SurvivalDGP", "LongitudinalDGP", "Equations", "Function", "Plasmode"}
    assert {*DGPS, *own} == set(kdpe.dgps.__all__)
    assert set(LEARNERS.values()) < set(kdpe.learners.__all__)


def test_survival_prints_saves_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = people()
    table.assign(event=table["event"] + 1).to_csv("data.csv", index=False)
    line = "survival data.csv --treatment a --time TIME --event event".split()  # noqa: SIM905
    assert main(line) == 1 and "--censored 1" in capsys.readouterr().err
    assert main([*line, "--curves", "data.csv"]) == 1 and "overwrite" in capsys.readouterr().err
    flags = (
        "--censored 1 --at 2,3 --level 0.9 --json --save f --curves c.csv --plot c.svg --report r"
    )
    assert main(line + flags.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    fit = kdpe.load("f")
    expected = kdpe.fit_survival(table, treatment="a", time="time", event="event")
    effect = expected.estimate(kdpe.RiskDifference(at=3), level=0.9)
    assert printed["estimates"]["RiskDifference(at=3)"]["ci"] == pytest.approx(effect.ci)
    assert (printed["causes"], printed["at"]) == ([2], [2, 3])
    pd.testing.assert_frame_equal(pd.read_csv("c.csv"), fit.curves(level=0.9))
    assert "Number at risk" in (tmp_path / "c.svg").read_text()
    assert "The 90% intervals" in (tmp_path / "r").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
def test_longitudinal_reads_either_layout(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = cohort().iloc[:, :11]
    table.to_csv("wide.csv", index=False), lengthened(table).to_csv("long.csv", index=False)
    shared = "--baseline w --policy never=0 --policy late=0,1 --at 2 --folds 2 --json"
    wide = "wide.csv --treatments A1,A2 --time-varying L1 --time-varying L2 --censored C1,C2"
    long = "long.csv --treatment A --time-varying L --censored C --person id --period t"
    assert main(f"longitudinal {wide} --event Y1,Y2 {shared}".split()) == 1
    assert "'Y1' is missing for person" in capsys.readouterr().err
    assert main(f"longitudinal {wide} --event Y1,Y2 --competing D1,D2 {shared}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    flags = "--curves r.csv --plot r.svg --save f"
    assert main(f"longitudinal {long} --event Y --competing D {shared} {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["estimates"] == printed["estimates"]
    reverse = shared.replace("--baseline", "--reference late --covariates")
    assert main(f"longitudinal {long} --event Y --competing D {reverse}".split()) == 0
    assert json.loads(capsys.readouterr().out)["levels"] == ["late", "never"]
    assert printed["overlap"][-1]["followers"] == len(table.query("A1 == 0 and A2 == 1"))
    pd.testing.assert_frame_equal(pd.read_csv("r.csv"), kdpe.load("f").curves())


def test_dose_shifts_up_to_a_ceiling(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (table := doses()).to_csv("data.csv", index=False)
    line = "dose data.csv --treatment a --outcome y --folds 2 --json --ceiling 1 --curve c.csv"
    assert main(line.split()) == 1 and "bound a --shift" in capsys.readouterr().err
    assert main(f"{line} --shift up=0.3 --report r".split()) == 0
    assert "The curve, with intervals" in (tmp_path / "r").read_text("utf-8")
    printed = json.loads(capsys.readouterr().out)
    shifted = table["a"] + (1 - table["a"]).clip(0, 0.3)
    gain = shifted - table["a"]
    truth = (gain * (1 + 0.3 * table["x2"] - (shifted + table["a"]) / 4)).mean()
    assert abs((effect := printed["estimates"]["ATE"])["value"] - truth) < 3 * effect["se"] < 0.06
    pd.testing.assert_frame_equal(pd.read_csv("c.csv"), pd.DataFrame(printed["curve"]))


def test_mediation_and_instrument_print_their_own_keys(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mediated(n=300).replace({"m": {0: "low", 1: "high"}}).to_csv("m.csv", index=False)
    offered(n=300, compliers=0).assign(extra=np.arange(300) % 7).to_csv("z.csv", index=False)
    flags = f"{' '.join(ROLES)} --covariates x2 --folds 2 --level 0.9 --json --save f --plot p.svg"
    flags = flags.split()
    assert main(["mediation", "m.csv", "--mediators", "M", "--controlled", "low", *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    effect = kdpe.ControlledDirectEffect("low")
    found = printed["estimates"]["ControlledDirectEffect(low)"]
    assert found["ci"] == pytest.approx(kdpe.load("f").estimate(effect, level=0.9).ci)
    assert found["contrast"] == "Y(1, M=low) - Y(0, M=low)" and printed["mediators"] == ["m"]
    assert "90% interval" in (tmp_path / "p.svg").read_text()
    flags += ["--instrument-reference", "1", "--propensity", "0.5", "--covariates", "extra"]
    assert main(["instrument", "z.csv", "--instrument", "z", *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    pieces = kdpe.load("f").robust_set(level=0.9)
    assert printed["robust_set"] == [[e if abs(e) < 1e300 else None for e in p] for p in pieces]
    assert "is weak" in printed["warnings"][0] and printed["first_stage_f"] < 10
    notes = " ".join(printed["notes"])
    assert (
        printed["instrument_levels"] == [1, 0]
        and "x2, extra" in notes
        and "propensity supplied" in notes
    )


def test_dates_a_horizon_in_years_and_labels_that_a_spreadsheet_would_run(tmp_path, capsys):
    table = people()
    began = pd.Timestamp("2020-01-01")
    ended = (began + pd.to_timedelta(365 * table["time"] // 1, "D")).dt.strftime("%d/%m/%y")
    dated = table.assign(began="01/01/20", time=ended, event=ended.where(table["event"] == 1))
    dated.assign(a=table["a"].map({0: "=1+1", 1: "b\x1b[31m"})).to_csv(tmp_path / "t", index=False)
    flags = "--treatment a --time time --event event --entry began --at 1year --folds 2 --json"
    command = ["survival", str(tmp_path / "t"), *flags.split()]
    assert main(command) == 1 and "--dates" in capsys.readouterr().err
    assert main([*command, "--dates", "%d/%m/%y", "--curves", str(tmp_path / "c.xlsx")]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["at"] == [365.25] and "End it in .csv" in printed.err
    assert set(pd.read_csv(tmp_path / "c.xlsx")["arm"]) == {"'=1+1", "b\\x1b[31m"}


def test_did_prints_its_aggregates_and_writes_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = panel()
    table.assign(first=table["first"].replace(0, np.inf)).to_csv("panel.csv", index=False)
    line = "did panel.csv --unit unit --period year --outcome y --comparison not-yet".split()  # noqa: SIM905
    options = ["--base", "universal", "--weights", "w"]
    assert main([*line, "--first-treated", "first", *options, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    fit = fit_of(table, comparison="not yet", base="universal", weights="w")
    assert found["estimates"]["ATT"]["value"] == pytest.approx(fit.estimate(kdpe.ATT()).value)
    assert found["pretest"]["p_value"] == pytest.approx(fit.pretest().p_value)
    assert found["trend_bounds"]["breakdown"] == pytest.approx(fit.trend_bounds().breakdown)
    pd.testing.assert_frame_equal(
        pd.DataFrame(found["aggregates"]["cell"]), fit.aggregate("cell").reset_index()
    )

    files = ["--aggregate", "cohort", "--curves", "cohorts.csv", "--plot", "cohorts.png"]
    assert main([*line, "--treatment", "on", *options, *files]) == 0
    assert "band_low" in capsys.readouterr().out and (tmp_path / "cohorts.png").exists()
    pd.testing.assert_frame_equal(pd.read_csv("cohorts.csv", index_col=0), fit.aggregate("cohort"))

    table.query("first > 0").to_csv("panel.csv", index=False)
    assert main([*line[:-2], "--treatment", "on"]) != 0
    assert "Use --comparison not-yet" in capsys.readouterr().err


def test_from_a_labelled_survey_to_a_paper(tmp_path, capsys):
    table = study().assign(w=2.0, z=lambda t: t["y"] ** 2, x2=lambda t: t["x2"].mask(t.index < 40))
    factors = np.random.default_rng(0).choice([0, 4.0], (25, 8)).repeat(10, axis=0)
    table = table.join(pd.DataFrame(factors).add_prefix("rep"))
    file = tmp_path / "survey.dta"
    table.to_stata(file, write_index=False, variable_labels={"a": "Drug", "y": "Weight"})
    flags = ["--treatment", "a", "--outcome", "y,z", "--covariates", "x1,x2", "--weights", "w"]
    flags += ["--replicate-weights", "rep*", "--replicate-method", "brr", "--imputations", "2"]
    flags += ["--label", "z=Its square", "--tables", str(tmp_path / "t.md"), "--json"]
    flags += ["--plot", str(tmp_path / "p.svg"), "--plot-width", "single"]
    assert main(["fit", str(file), *flags, "--report", str(tmp_path / "r.docx")]) == 0
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["outcomes"])
    design = {"weights": "w", "replicate_weights": list(table)[6:], "replicate_method": "brr"}
    expected = kdpe.fit(table, treatment="a", outcome=["y", "z"], imputations=2, **design).summary()
    numbers = ["value", "se", "adjusted_p_value", "missing_information"]
    np.testing.assert_allclose(printed[numbers], expected[numbers], rtol=1e-6)
    written = (tmp_path / "t.md").read_text()
    assert all(words in written for words in ("Drug = 1", "| Weight |", "| Its square |"))
    assert 'width="240.9' in (tmp_path / "p.svg").read_text()
    assert (tmp_path / "r.docx").read_bytes().startswith(b"PK")


def test_the_files_of_several_outcomes_have_their_warnings(tmp_path, capsys):
    study().assign(z=lambda t: t["y"] ** 2).to_csv(file := tmp_path / "t.csv", index=False)
    flags = ["--treatment", "a", "--outcome", "y,z", "--effort", "quick"]
    assert main(["fit", str(file), *flags, "--save", str(tmp_path / "fit.csv")]) == 0
    assert "only kdpe.load reads" in capsys.readouterr().err


def test_strata_and_an_ordered_outcome(tmp_path, capsys):
    table = study().assign(stratum=np.arange(250) // 25, psu=np.arange(250) % 2)
    table["y"] = pd.qcut(table["y"], 3, labels=["low", "middle", "high"])
    table.to_csv(file := tmp_path / "t.csv", index=False)
    command = ["fit", str(file), *ROLES, "--strata", "stratum", "--cluster", "psu", "--fpc", "9"]
    assert main([*command, "--ordered", "low,middle,high", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["estimates"]["WinOdds"]
    fit = kdpe.fit(table, treatment="a", outcome="y", strata="stratum", cluster="psu", fpc=9)
    expected = fit.estimate(kdpe.WinOdds())
    assert [found["value"], found["se"]] == pytest.approx([expected.value, expected.se])
    assert found["degrees_of_freedom"] == 10
    for flags, message in ((["--ordered"], "are text"), (["--ordered", "low,high"], "'middle'")):
        assert main([*command, *flags]) == 1 and message in capsys.readouterr().err
