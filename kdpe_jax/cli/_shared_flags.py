"""The flags that all designs take, or most."""

import argparse
from pathlib import Path

from ._flag_values import (
    parse_bandwidth,
    parse_cores,
    parse_folds,
    parse_level,
    parse_names,
    parse_separator,
)


def _add_survey(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("a survey's design").add_argument
    add("--strata", metavar="COLUMN")
    add("--fpc", metavar="COLUMN", help="the population's units in each stratum; or one number")
    rules = ["adjust", "average", "certainty"]
    add("--lonely-psu", choices=rules, help="for a stratum with one unit (default adjust)")
    columns = 'their columns, or a pattern such as "brr_*"'
    add("--replicate-weights", type=parse_names, metavar="A,B", help=columns)
    add("--replicate-method", choices=["brr", "fay", "jackknife", "bootstrap", "sdr"])
    scale = "in place of the method's multiplier: one, or one for each"
    add("--replicate-scale", type=float, nargs="+", metavar="S", help=scale)
    add("--fay-rho", type=float, metavar="RHO", help="Fay's coefficient")


def _add_paper(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a paper").add_argument
    add("--tables", type=Path, metavar="FILE", help="baseline and effects, as .docx, .tex or .md")
    add("--label", action="append", default=[], metavar="COLUMN=TEXT", help="repeat it for each")
    add("--labels", type=Path, metavar="FILE", help="JSON, or a Stata, SPSS or SAS file's own")
    add("--plot-width", metavar="WIDTH", help="single or double, for columns; or millimetres")


def add_study(command: argparse.ArgumentParser, bandwidths: str) -> None:
    """What every design takes."""
    add = command.add_argument
    add("file", type=Path, help="a CSV, TSV, Parquet, Excel, Stata, SAS, SPSS or R file")
    add(
        "--categorical",
        type=parse_names,
        default=[],
        metavar="A,B",
        help="columns of codes or labels",
    )
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--cluster", metavar="COLUMN", help="the independent units, or a survey's primary ones")
    add("--imputations", type=int, metavar="M", help="impute missing covariates so many times")
    within = 'report on the rows that meet a condition, such as "age >= 50" or "with overlap"'
    add("--subgroup", action="append", default=[], metavar="CONDITION", help=within)
    add(
        "--folds",
        type=parse_folds,
        default=5,
        help="how many (default 5), or a column of fold labels",
    )
    add(
        "--effort",
        choices=("quick", "default"),
        default="default",
        help="quick has fewer learners and features, and is less accurate",
    )
    add("--repeats", type=int, default=1, help="splits into folds to average over (default 1)")
    add("--bandwidth", type=parse_bandwidth, help=f"{bandwidths} (default 1.4)")
    add("--level", type=parse_level, default=0.95, help="of the intervals (default 0.95)")
    add(
        "--n-jobs",
        type=parse_cores,
        metavar="N",
        help="cores for the learners; default -1, for all",
    )
    add("--save", type=Path, metavar="FILE", help="keep the fit for kdpe.load")
    add("--report", type=Path, metavar="FILE", help="write a report, as HTML or .docx")
    _add_survey(command)
    _add_paper(command)
    add = command.add_argument_group("only if the file is ambiguous").add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", type=parse_separator, help="one character, or tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    codes = "ignore these columns' value labels"
    add("--codes", type=parse_names, action="extend", default=[], metavar="A,B", help=codes)
    add("--sheet", help="the name of an Excel sheet, or of a table in an R file")
    add("--formats", type=Path, metavar="FILE", help="a SAS catalogue of value labels")
    add("--dates", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def add_whom(command: argparse.ArgumentParser, has_times: bool) -> None:
    add = command.add_argument_group("whom to treat").add_argument
    add("--cate", action="store_true", help="learn how the effect varies, and check that")
    add("--effects", type=Path, metavar="CSV", help="write each row's effect, and any rule's level")
    add("--predict", type=Path, metavar="FILE", help="new rows to write those for")
    add(
        "--keep",
        type=parse_names,
        action="extend",
        metavar="A,B",
        help="columns to copy beside them",
    )
    rules = ["1", "2", "3", "threshold"]
    add("--rule", choices=rules, help="learn a tree of this depth, or a threshold on the effect")
    add("--by", type=parse_names, action="extend", metavar="A,B", help="default: every covariate")
    cost = "of treating, in the outcome's units: a number or a covariate, or LEVEL=COST for each"
    add("--cost", action="append", help=cost)
    add("--budget", type=float, metavar="SHARE", help="the most that a rule may treat, such as 0.2")
    usual = "default: higher, but lower for a risk by some time"
    add("--better", choices=["higher", "lower"], help=f"which outcomes are; {usual}")
    add("--treated", metavar="LEVEL", help="among more than two, the one to set against the first")
    if has_times:
        add("--rmst", action="store_true", help="of the mean time free of events, and not the risk")
