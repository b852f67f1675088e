"""The command line's grammar."""

import argparse
import sys
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._support import printable
from ._flag_values import (
    DGPS,
    LEARNERS,
    METHODS,
    parse_dgps,
    parse_methods,
    parse_named,
    parse_names,
    parse_probability,
    parse_sizes,
    parse_some,
    parse_time,
    parse_times,
)
from ._shared_flags import add_study, add_whom

_OUTCOMES: dict[str, Any] = {"required": True, "metavar": "COLUMN", "help": "or several, as Y1,Y2"}


def say(text: str) -> None:
    print("kdpe:", printable(text), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when another flag is added.
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *flags: str, **options: Any) -> argparse.Action:
        """A list that is given twice is joined, where argparse would keep only the last."""
        if options.get("type") in (parse_names, parse_some, parse_times, parse_methods):
            options.setdefault("action", "extend")
        return super().add_argument(*flags, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:  # pyright: ignore
        """Each command refuses its own unknown flags, and so points to its own help."""
        found, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return found, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"kdpe: error: {message} (see {self.prog} --help)\n")


def _add_treatment(command: argparse.ArgumentParser, arms: str | None = "treatment") -> None:
    """What the designs with one treatment take. `arms` is the role that has a propensity."""
    add = command.add_argument
    add("--treatment", required=True, metavar="COLUMN")
    add("--covariates", type=parse_names, metavar="A,B,C", help="default: every other column")
    if arms:
        add(
            "--reference",
            metavar="LEVEL",
            help="the treatment's reference; default: first in order",
        )
        known = f"if it is known, the chance of the {arms}'s second level: a number or a column"
        add("--propensity", type=parse_probability, metavar="P", help=known)


def _add_shifts(command: argparse.ArgumentParser) -> None:
    command.add_argument("--reference", dest="policy_reference", metavar="NAME", help="a policy")
    add = command.add_argument
    add(
        "--shift",
        type=parse_named,
        action="append",
        default=[],
        metavar="NAME=STEP",
        help="a policy that adds this to the treatment",
    )
    add("--floor", type=float, help="shifts stop here on their way down")
    add("--ceiling", type=float, help="and here on their way up")


def _add_longitudinal(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--treatment",
        "--treatments",
        dest="treatments",
        type=parse_names,
        required=True,
        metavar="A1,A2",
        help="in order; one column if long, or if given only at the start",
    )
    add("--outcome", type=parse_names, metavar="COLUMN", help="at the end")
    add("--event", type=parse_names, metavar="Y1,Y2", help="or else these, where 1 is an event")
    add(
        "--covariates",
        "--baseline",
        dest="baseline",
        type=parse_names,
        default=[],
        metavar="A,B",
        help="covariates from before it all",
    )
    varying = "a period's covariates: repeat it for each, with '' for none; if long, give it once"
    add("--time-varying", type=parse_names, action="append", metavar="L1,M1", help=varying)
    add("--censored", type=parse_some, metavar="C1,C2", help="columns where 1 is lost to follow-up")
    add("--observed", type=parse_some, metavar="C1,C2", help="or else where 1 is still followed")
    add(
        "--competing", type=parse_some, metavar="D1,D2", help="columns where 1 is a competing event"
    )
    add("--person", metavar="COLUMN", help="whose each row is")
    add("--period", metavar="COLUMN", help="makes the table long")
    length = "if the periods are times of visits, such as 6 or 6months"
    add("--period-length", type=parse_time, metavar="LENGTH", help=length)
    add("--max-periods", type=int, metavar="K", help="of a long table to use; default: all")
    add("--memory", type=int, metavar="K", help="past periods that the learners see; default: all")
    add(
        "--at",
        type=parse_times,
        metavar="T,U",
        help="periods for the risks; default: all of up to 12",
    )
    add(
        "--policy",
        type=parse_named,
        action="append",
        default=[],
        metavar="NAME=LEVEL",
        help="a level, or one a period; repeat it for each",
    )
    _add_shifts(command)
    add("--curves", "--curve", type=Path, metavar="FILE", help="write the risks by period as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw the risks or effects, as PNG, PDF or SVG")


def _add_did(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--outcome", **_OUTCOMES)
    add("--period", required=True, metavar="COLUMN", help="numbers or dates")
    add("--unit", metavar="COLUMN", help="without it, the rows are repeated cross-sections")
    either = command.add_mutually_exclusive_group(required=True).add_argument
    either("--first-treated", metavar="COLUMN", help="the period of adoption; 0 or blank for never")
    either("--treatment", metavar="COLUMN", help="1 from adoption on, and 0 before it")
    add("--covariates", type=parse_names, default=[], metavar="A,B,C", help="default: none")
    add("--comparison", choices=["never", "not-yet"], default="never", help="who the controls are")
    early = "for how long before adoption there may be an effect (default 0)"
    add("--anticipation", type=int, default=0, metavar="K", help=early)
    add("--base", choices=["varying", "universal"], default="varying", help="before adoption")
    groupings = ["event", "cohort", "period", "cell"]
    add("--aggregate", choices=groupings, help="print this table too, and use it for the files")
    add("--curves", "--curve", type=Path, metavar="FILE", help="write the event study as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw it, as PNG, PDF or SVG")


def parser() -> argparse.ArgumentParser:
    main = _Parser(prog="kdpe", description="Debiased causal effects by ULFS-KDPE.")
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="estimate effects from a file")
    fit.add_argument("--outcome", **_OUTCOMES)
    _add_treatment(fit)
    population = fit.add_mutually_exclusive_group()
    carried = "a file of another population's covariates, for whom the effects are wanted"
    population.add_argument("--target", type=Path, metavar="FILE", help=carried)
    weighted = "lead with the effect under overlap weights"
    population.add_argument("--ato", action="store_true", help=weighted)
    add_study(fit, bandwidths="a number, one a covariate, or tune")

    survival = commands.add_parser("survival", help="the same for times to an event")
    add = survival.add_argument
    add("--time", required=True, metavar="COLUMN", help="until the event or censoring, or a date")
    event = "0 if censored, or else the cause; or the event's date, and again for each other cause"
    add("--event", required=True, action="append", metavar="COLUMN", help=event)
    add(
        "--censored",
        type=parse_names,
        metavar="A,B",
        help="the values that mean censored, if not 0",
    )
    add("--entry", metavar="COLUMN", help="the times or dates of entry")
    add("--start", metavar="COLUMN", help="the dates that time counts from; default: the entry's")
    add("--person", metavar="COLUMN", help="joins start-stop rows")
    add("--at", type=parse_times, metavar="T,U", help="times for the report, such as 12 or 5years")
    add("--intervals", type=int, help="of the grid of time (default 20, or 40 for many people)")
    add(
        "--curves",
        "--curve",
        type=Path,
        metavar="FILE",
        help="write the risks and their bands as CSV",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the curves, as PNG, PDF or SVG")
    _add_treatment(survival)
    add_study(survival, bandwidths="a number, one a covariate, or tune")

    longitudinal = commands.add_parser("longitudinal", help="the same for treatments over time")
    _add_longitudinal(longitudinal)
    add_study(longitudinal, bandwidths="a number, one a covariate, or tune")

    dose = commands.add_parser("dose", help="the same for a continuous treatment")
    add = dose.add_argument
    add("--outcome", **_OUTCOMES)
    _add_treatment(dose, arms=None)
    _add_shifts(dose)
    add(
        "--curves",
        "--curve",
        type=Path,
        metavar="FILE",
        help="write the dose-response curve as CSV",
    )
    add("--plot", type=Path, metavar="FILE", help="draw that curve, as PNG, PDF or SVG")
    add_study(dose, bandwidths="a number, one a covariate and then the dose, or tune")

    mediation = commands.add_parser("mediation", help="direct and indirect effects")
    add = mediation.add_argument
    add("--outcome", **_OUTCOMES)
    add("--mediators", type=parse_names, required=True, metavar="M,N")
    values = "for a controlled direct effect, a value of each mediator; repeat it for more"
    add("--controlled", type=parse_names, action="append", metavar="VALUE", help=values)
    _add_treatment(mediation)

    instrument = commands.add_parser(
        "instrument", help="the effect among an instrument's compliers"
    )
    instrument.add_argument("--outcome", **_OUTCOMES)
    instrument.add_argument("--instrument", required=True, metavar="COLUMN")
    instrument.add_argument(
        "--instrument-reference", metavar="LEVEL", help="default: first in order"
    )
    _add_treatment(instrument, arms="instrument")
    linear = commands.add_parser("linear", help="the slopes of a partially linear model")
    add = linear.add_argument
    add("--outcome", **_OUTCOMES)
    add("--treatment", type=parse_names, required=True, metavar="D,E")
    add("--instrument", type=parse_names, metavar="Z,W", help="at least as many as the treatments")
    add("--covariates", type=parse_names, metavar="A,B,C", help="default: every other column")
    add("--reference", metavar="LEVEL", help="of a treatment's labels; default: first in order")
    add_study(linear, bandwidths="a number, one a covariate, or tune")

    did = commands.add_parser("did", help="difference in differences, with staggered adoption")
    _add_did(did)
    add_study(did, bandwidths="a number, one a covariate, or tune")

    for command in (mediation, instrument):
        add_study(command, bandwidths="a number, one a covariate and then any mediator, or tune")
    for command in (fit, longitudinal, dose, mediation, instrument, linear, did):
        no_event = "of an outcome's two labels, the one that is not the event"
        command.add_argument("--outcome-reference", metavar="LEVEL", help=no_event)
        grades = "an ordered outcome's levels, from the lowest; alone, it keeps the file's order"
        command.add_argument("--ordered", nargs="?", const="", metavar="A,B,C", help=grades)
    for command in (fit, survival, longitudinal, dose, mediation, instrument):
        add_whom(command, has_times=command is survival)
    for command in (fit, mediation, instrument, linear):
        drawn = "draw the effects, as PNG, PDF or SVG"
        command.add_argument("--plot", type=Path, metavar="FILE", help=drawn)

    simulate = commands.add_parser("simulate", help="run a Monte Carlo study")
    add = simulate.add_argument
    add("--dgp", type=parse_dgps, default="DGP1", metavar="A,B", help=f"from {', '.join(DGPS)}")
    add("--n", type=parse_sizes, default="300", metavar="N,M", help="sample sizes (default 300)")
    add("--replicates", type=int, default=500, help="default 500")
    add("--methods", type=parse_methods, metavar="A,B", help=f"from {', '.join(METHODS)}")
    add("--learner", choices=list(LEARNERS), default="super-learner")
    add("--tune", action="store_true", help="tune the flow's kernel on each replicate")
    add("--precision", choices=["double", "mixed"], default="double")
    add("--jobs", type=int, help="the cores to use (default all)")
    add("--folder", type=Path, help="save chunks here, and resume from them")
    add("--compare", metavar="METHOD", help="also print each method against this one, in pairs")
    add("--estimates", type=Path, metavar="CSV", help="write every replicate's estimates")
    add("--plot", type=Path, metavar="FILE", help="draw the main measures across the grid")
    add("--zipper", type=Path, metavar="FILE", help="draw every replicate's interval")
    add("--report", type=Path, metavar="HTML", help="write a report")

    example = commands.add_parser("example", help="quitting smoking and weight gain, in NHEFS")
    example.set_defaults(level=0.95)
    for command in commands.choices.values():
        command.add_argument("--seed", type=int, default=0, help="default 0")
        command.add_argument("--json", action="store_true", help="print JSON")
        if command is not simulate:
            whole = "print every estimate, and the solver's figures"
            command.add_argument("--details", action="store_true", help=whole)
    return main
