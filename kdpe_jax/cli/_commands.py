"""What each command does. Each returns its exit status."""

import argparse
import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from .._support import KDPEWarning, announce, as_cell, atomically, misnamed, require_extra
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
from ..results import Result
from ..tables import Columns
from ._arguments import say
from ._did import did_json, did_text
from ._output import as_json, print_json
from ._policies import read_policies
from ._simulate import run_simulate
from ._study import as_value, flattened, read_beside, read_study, require_outputs
from ._whom import Whom, require_together, whom_to_treat, write_effects

_NOT_CONVERGED = 3


def run_fit(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    table, options, notes = read_study(arguments, numbers=["outcome", "covariates"])
    if arguments.target is not None:
        options["target"] = read_beside(arguments, "target", "the target", study=table, notes=notes)
    result = _narrowed(fit(table, **options), arguments)
    more = _event(result)
    if arguments.target is not None:
        more["levels"] = result._data.choices
        more["overlap"] = result.overlap().reset_index().to_dict("records")
    elif arguments.ato:
        result._leads_with_overlap = True
    return _finish(result, arguments, notes, more)


def _require_flags(arguments: argparse.Namespace, *outputs: str) -> None:
    require_together(arguments)
    require_outputs(arguments, *outputs)


def _narrowed(result: Any, arguments: argparse.Namespace) -> Any:
    for condition in arguments.subgroup:
        result = result.subgroup(condition)
    return result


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
    if arguments.censored is not None:
        values = Columns(table)[options["event"][0]].dropna().unique()
        options["censored"] = [as_value(text, list(values)) for text in arguments.censored]
    with _as_flags("censored", "at", "entry", "start", "person", "period", "period_length"):
        result = fit_survival(table, at=arguments.at, intervals=arguments.intervals, **options)
    result = _narrowed(result, arguments)
    data = result._data
    return _finish(result, arguments, notes, {"causes": data.causes, "at": data.at})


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
    result = _narrowed(result, arguments)
    overlap = result.overlap().reset_index().to_dict("records")
    more = {"levels": result._data.policies, "periods": result._data.labels, "overlap": overlap}
    return _finish(result, arguments, notes, more)


def run_dose(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "curves", "plot")
    table, options, notes = read_study(
        arguments, numbers=["treatment", "outcome", "covariates"], labels=[]
    )
    policies = read_policies(arguments, [])
    result = fit_dose(table, policies=policies, reference=arguments.policy_reference, **options)
    result = _narrowed(result, arguments)
    more: dict[str, Any] = {"levels": result._data.policies}
    if arguments.json:
        more["curve"] = result.curves(level=arguments.level).to_dict("records")
    return _finish(result, arguments, notes, more)


def run_mediation(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    table, options, notes = read_study(arguments, numbers=["outcome", "mediators", "covariates"])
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
    result = _narrowed(result, arguments)
    more = _event(result) | {"mediators": options["mediators"]}
    return _finish(result, arguments, notes, more)


def run_instrument(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    table, options, notes = read_study(
        arguments, numbers=["outcome", "covariates"], labels=["treatment", "instrument"]
    )
    result = fit_instrument(table, **options)
    result = _narrowed(result, arguments)
    data = result._repeats[0].design.data
    ratio = result._ratio(arguments.level)
    more = {"levels": data.choices, "instrument_levels": data.levels, "robust_set": ratio.pieces()}
    more["first_stage_f"] = ratio.strength**2
    return _finish(result, arguments, notes, _event(result) | more)


def run_linear(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "plot")
    roles = ["treatment", "instrument", "outcome", "covariates"]
    table, options, notes = read_study(arguments, numbers=roles, labels=[])
    result = _narrowed(fit_linear(table, **options), arguments)
    more: dict[str, Any] = {"levels": result._data.terms}
    if arguments.instrument and arguments.json:
        sets = (result._robust(slope, arguments.level) for slope in result._slopes)
        robust = dict(zip(result._data.terms, sets, strict=True))
        more["robust_set"] = {term: one.pieces() for term, one in robust.items()}
        more["first_stage_f"] = {term: one.first_stage_f for term, one in robust.items()}
    return _finish(result, arguments, notes, more)


def run_did(arguments: argparse.Namespace) -> int:
    _require_flags(arguments, "curves", "plot")
    roles = ["period", "first_treated", "treatment", "outcome", "covariates"]
    table, options, notes = read_study(arguments, numbers=roles, labels=["unit"])
    options["comparison"] = arguments.comparison.replace("-", " ")
    with _as_flags("unit", "first_treated", "cluster", "anticipation", "comparison"):
        result = fit_did(table, anticipation=arguments.anticipation, base=arguments.base, **options)
    result = _narrowed(result, arguments)
    by = arguments.aggregate or "event"
    aggregate = result._aggregate(by, None, arguments.level)[0]
    more = did_json(result, arguments.level) if arguments.json else {}
    status = _show(result, arguments, notes, more)
    if not arguments.json:
        print(did_text(result, arguments.level, aggregate if arguments.aggregate else None), end="")
    _write(result, Whom(), arguments, curves=aggregate.reset_index, plot=by)
    return status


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


def _finish(
    result: Any, arguments: argparse.Namespace, notes: list[str], more: dict[str, Any]
) -> int:
    """The fit is shown and kept even if whom to treat cannot be answered."""
    whom = Whom()
    try:
        whom = whom_to_treat(result, arguments)
    finally:
        status = _show(result, arguments, notes, more | whom.json() if arguments.json else more)
        for text in () if arguments.json else whom.texts():
            print(f"\n{text}")
        _write(result, whom, arguments)
    return status


def _write(
    result: Any,
    whom: Whom,
    arguments: argparse.Namespace,
    *,
    curves: Callable[[], Any] | None = None,
    plot: str | None = None,
) -> None:
    """The fit, its curves, its report, its effects and its plot, wherever they were asked for."""
    with warnings.catch_warnings(record=True, action="always", category=KDPEWarning) as raised:
        if arguments.save is not None:
            result.save(arguments.save)
        if (path := getattr(arguments, "curves", None)) is not None:
            table = result.curves(level=arguments.level) if curves is None else curves()
            with atomically(path) as file:
                table.map(as_cell).to_csv(file, index=False)
            announce(misnamed(path, "text with commas", ".csv"))
        if arguments.report is not None:
            result.report(
                arguments.report, level=arguments.level, cate=whom.cate, policy=whom.policy
            )
        write_effects(whom, arguments)
    # A curve reaches further than the printed table, so it may have warnings of its own.
    for text in dict.fromkeys(str(one.message) for one in raised or ()):
        if text not in result._report(arguments.level).warnings:
            say(f"warning: {text}")
    if arguments.plot is not None:
        with atomically(arguments.plot) as file:
            figure = result.plot(*filter(None, [plot]), level=arguments.level)
            figure.savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=200)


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
    return _show(result, arguments, [], _event(result))


def _show(
    result: Result, arguments: argparse.Namespace, notes: list[str], more: dict[str, Any]
) -> int:
    """`more` has the design's own keys for JSON."""
    report = result._report(arguments.level)
    if arguments.json:
        estimates = {estimate.name: as_json(estimate) for estimate in report.estimates}
        data = result._data
        print_json(
            {
                "estimates": estimates,
                "level": arguments.level,
                "converged": result.converged,
                "rows": data.rows,
                "levels": data.levels,
                **({"subgroup": name} if (name := result._settings.subgroup) else {}),
                **more,
                "notes": [*report.wording.study, *report.notes, *notes],
                "warnings": report.warnings,
            }
        )
        for text in report.warnings:
            say(f"warning: {text}")
    elif arguments.details:
        print(report.text())
    else:
        print(result._summary(arguments.level, "--details").text())
    return 0 if result.converged else _NOT_CONVERGED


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
