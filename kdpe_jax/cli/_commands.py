"""What each command does. Each returns its exit status."""

import argparse
import contextlib
import re
from collections.abc import Iterator
from typing import Any

from .._support import require_extra
from ..designs import (
    fit,
    fit_did,
    fit_dose,
    fit_instrument,
    fit_linear,
    fit_longitudinal,
    fit_mediation,
    fit_survival,
)
from ..tables import Columns
from ._finish import finished, show
from ._policies import read_policies
from ._simulate import run_simulate
from ._study import as_value, flattened, read_beside, read_study, require_outputs
from ._whom import require_together, require_treated


def run_fit(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    table, options, notes = read_study(arguments, numbers=["outcome", "covariates"])
    require_treated(arguments, table[options["treatment"]], "treatment")
    if arguments.target is not None:
        options["target"] = read_beside(arguments, "target", "the target", study=table, notes=notes)

    def more(result: Any) -> dict[str, Any]:
        if arguments.target is None:
            result._leads_with_overlap = arguments.ato
            return _event(result)
        overlap = result.overlap().reset_index().to_dict("records")
        return _event(result) | {"levels": result._data.choices, "overlap": overlap}

    return finished(fit(table, **options), arguments, notes, more)


def _require_flags(arguments: argparse.Namespace, *outputs: str) -> None:
    require_together(arguments)
    require_outputs(arguments, *outputs)


def _event(result: Any) -> dict[str, Any]:
    data = result._data
    return {"event": (data.events or (0, 1))[1] if data.two_values == (0, 1) else None}


def run_survival(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "curves", "plot")
    table, options, notes = read_study(
        arguments,
        numbers=["time", "entry", "start", "covariates"],
        labels=["treatment", "event", "person"],
    )
    require_treated(arguments, table[options["treatment"]], "treatment")
    if arguments.censored is not None:
        values = Columns(table)[options["event"][0]].dropna().unique()
        options["censored"] = [as_value(text, list(values)) for text in arguments.censored]
    with _as_flags("censored", "at", "entry", "start", "person", "period", "period_length"):
        result = fit_survival(table, at=arguments.at, intervals=arguments.intervals, **options)
    return finished(
        result, arguments, notes, lambda one: {"causes": one._data.causes, "at": one._data.at}
    )


def run_longitudinal(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "curves", "plot")
    has_events = arguments.event is not None or len(arguments.outcome or ()) >= 2
    if arguments.curves is not None and not has_events:
        raise ValueError("--curves needs an event in each period. Name those columns in --event.")
    flags = ("outcome", "event", "censored", "observed", "competing", "period")
    table, options, notes = read_study(
        arguments, numbers=["baseline", "time_varying", *flags], labels=["treatments", "person"]
    )
    if len(options.get("outcome", ())) == 1:
        options["outcome"] = options["outcome"][0]
    if arguments.period is not None:
        options["time_varying"] = flattened(options.get("time_varying"))
    elif arguments.time_varying and len(arguments.treatments) not in (
        1,
        len(arguments.time_varying),
    ):
        raise ValueError(
            f"--time-varying is given {len(arguments.time_varying)} times for "
            f"{len(arguments.treatments)} treatments. Repeat it for each period, with '' for one "
            "that has no covariates."
        )
    policies = read_policies(arguments, [table[name] for name in options["treatments"]])
    if not policies:
        raise ValueError("Give at least one --policy or --shift, such as --policy always=1.")
    with _as_flags(*flags, "person", "at", "period_length", "max_periods"):
        result = fit_longitudinal(
            table,
            policies=policies,
            reference=arguments.policy_reference,
            period_length=arguments.period_length,
            max_periods=arguments.max_periods,
            memory=arguments.memory,
            at=arguments.at,
            **options,
        )

    def more(result: Any) -> dict[str, Any]:
        overlap = result.overlap().reset_index().to_dict("records")
        return {"levels": result._data.policies, "periods": result._data.labels, "overlap": overlap}

    return finished(result, arguments, notes, more)


def run_dose(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "curves", "plot")
    table, options, notes = read_study(
        arguments, numbers=["treatment", "outcome", "covariates"], labels=[]
    )
    policies = read_policies(arguments, [])
    result = fit_dose(table, policies=policies, reference=arguments.policy_reference, **options)

    def more(result: Any) -> dict[str, Any]:
        if not arguments.json:
            return {}
        curve = result.curves(level=arguments.level).to_dict("records")
        return {"levels": result._data.policies, "curve": curve}

    return finished(result, arguments, notes, more)


def run_mediation(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    table, options, notes = read_study(arguments, numbers=["outcome", "mediators", "covariates"])
    require_treated(arguments, table[options["treatment"]], "treatment")
    if arguments.controlled is not None:
        for name in options["mediators"]:
            Columns(table).require(name, "a mediator")
        known = [list(table[name].dropna().unique()) for name in options["mediators"]]
        if any(len(texts) != len(known) for texts in arguments.controlled):
            raise ValueError(
                f"--controlled needs one value for each of {options['mediators']}. For another "
                "setting, repeat the flag."
            )
        options["controlled"] = [
            tuple(map(as_value, texts, known)) for texts in arguments.controlled
        ]
    result = fit_mediation(table, **options)
    mediators = {"mediators": options["mediators"]}
    return finished(result, arguments, notes, lambda one: _event(one) | mediators)


def run_instrument(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    table, options, notes = read_study(
        arguments, numbers=["outcome", "covariates"], labels=["treatment", "instrument"]
    )
    require_treated(arguments, table[options["instrument"]], "instrument")

    def more(result: Any) -> dict[str, Any]:
        ratio = result._ratio(arguments.level)
        levels = {"levels": result._data.choices, "instrument_levels": result._data.levels}
        strength = {"robust_set": ratio.pieces(), "first_stage_f": ratio.strength**2}
        return _event(result) | levels | strength

    return finished(fit_instrument(table, **options), arguments, notes, more)


def run_linear(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    roles = ["treatment", "instrument", "outcome", "covariates"]
    table, options, notes = read_study(arguments, numbers=roles, labels=[])

    def more(result: Any) -> dict[str, Any]:
        keys: dict[str, Any] = {"levels": result._data.terms}
        if arguments.instrument and arguments.json:
            sets = (result._robust(slope, arguments.level) for slope in result._slopes)
            robust = dict(zip(result._data.terms, sets, strict=True))
            keys["robust_set"] = {term: one.pieces() for term, one in robust.items()}
            keys["first_stage_f"] = {term: one.first_stage_f for term, one in robust.items()}
        return keys

    return finished(fit_linear(table, **options), arguments, notes, more)


def run_did(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "curves", "plot")
    roles = ["period", "first_treated", "treatment", "outcome", "covariates"]
    table, options, notes = read_study(arguments, numbers=roles, labels=["unit"])
    options["comparison"] = arguments.comparison.replace("-", " ")
    with _as_flags("unit", "first_treated", "cluster", "anticipation", "comparison"):
        result = fit_did(table, anticipation=arguments.anticipation, base=arguments.base, **options)
    return finished(result, arguments, notes, lambda _: {})


@contextlib.contextmanager
def _as_flags(*names: str) -> Iterator[None]:
    """An error's remedy names flags in place of these arguments."""
    try:
        yield
    except ValueError as error:
        pattern = rf"\b({'|'.join(names)})="
        text = re.sub(pattern, lambda name: f"--{name[1].replace('_', '-')} ", str(error))
        text = text.replace('--comparison "not yet"', "--comparison not-yet")
        raise ValueError(re.sub(r"(--[\w-]+) ([ .,])", r"\1\2", text)) from error


def run_example(arguments: argparse.Namespace) -> int:
    table = require_extra("causaldata", "examples").nhefs_complete.load_pandas().data
    covariates = "sex race age education smokeintensity smokeyrs exercise active wt71".split()  # noqa: SIM905
    result = fit(
        table, treatment="qsmk", outcome="wt82_71", covariates=covariates, seed=arguments.seed
    )
    if not arguments.json:
        print(
            "NHEFS: the effect of quitting smoking (qsmk) on weight change in kg, 1971 to 1982.\n"
        )
    return show(result, arguments, [], _event(result))


COMMANDS = {
    "fit": run_fit,
    "survival": run_survival,
    "longitudinal": run_longitudinal,
    "dose": run_dose,
    "mediation": run_mediation,
    "instrument": run_instrument,
    "linear": run_linear,
    "did": run_did,
    "simulate": run_simulate,
    "example": run_example,
}
