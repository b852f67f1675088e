"""The first runs of a user's function, on stand-ins: what does it ask for, and can that work?"""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import IntervalWarning, WarningText
from ..inference import first_step
from ..tables import Columns, require_within
from ._law import Law
from ._lines import Line, failing_line, users_line
from ._program import Program, Run
from ._table import Table

_MOST_REGRESSIONS = 64
_MOST_ENTRIES = 256


class Recording(NamedTuple):
    """The `run` is at made-up fitted values."""

    program: Program
    run: Run
    warnings: list[str]


def record(function: Callable[[Law], Any], columns: Columns) -> Recording:
    if not callable(function):
        raise TypeError(
            "parameter must be a function of one argument, the law, that returns a mean such as "
            f"law.mean(law.regress('y', on=['x']).at()); got {function!r:.60}."
        )
    table = Table(columns, columns.rows)
    program = Program(function, table)
    warnings = _traced(program)
    rng = np.random.default_rng(0)
    fitted = []

    def made_up(_: int) -> np.ndarray:
        fitted.append(rng.uniform(0.3, 0.7, table.rows))
        return fitted[-1]

    run = program.run(np.ones(table.rows), made_up)
    table.source = None
    _require_use(run)
    warnings += _across_rows(program, fitted)
    warnings += _counted_gaps(program, fitted, run)
    require_within(len(run.entries), _MOST_ENTRIES, "numbers in the parameter", "Return fewer.")
    return Recording(program, run, warnings)


def _traced(program: Program) -> list[str]:
    """Raise if it has no derivative, and warn of a step."""
    weights = np.ones(program.table.rows)

    def outputs(fitted: Any) -> Any:
        with jax.ensure_compile_time_eval():
            run = program.run(weights, lambda _: fitted, lambda _, mean: mean() + fitted[0])
        return run.entries, run.responses

    try:
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(outputs)(weights)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"The parameter branches on a fitted value or a mean, in {failing_line(error)}. A "
            "branch has no derivative. Use a smooth form, such as jax.nn.sigmoid."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"The parameter cannot be differentiated in {failing_line(error)}. Write it with "
            "jax.numpy in place of numpy, math or float(), take columns from the law and not from "
            "the table, and pick rows with where=."
        ) from error
    except TypeError as error:
        if not re.search("'(invert|bitwise_\\w+)'", str(error)):
            raise
        raise TypeError(
            f"In {failing_line(error)}, a number is used as True or False. The law gives those as "
            '1 and 0, so compare it first, as in law["flag"] == 0.'
        ) from error
    if (places := first_step(traced.jaxpr)) is None:
        return []
    text = (
        f"The parameter has a step in {users_line(places)}: it compares or rounds fitted values. "
        "The interval takes the results of that as known, so it is too short if they could have "
        "gone the other way. Use a smooth form, such as jax.nn.sigmoid, or a rule that is fixed in "
        "advance."
    )
    return [WarningText(text, IntervalWarning)]


def _require_use(run: Run) -> None:
    if not run.regressions:
        raise ValueError(
            "The parameter has no regression, so there is nothing to debias. Call law.regress, or "
            "for a plain mean use the table's own."
        )
    require_within(len(run.regressions), _MOST_REGRESSIONS, "regressions", "Use fewer.")
    read = {query.regression for query in run.queries}
    for number, regression in enumerate(run.regressions):
        if number not in read:
            raise ValueError(
                f"The regression in {regression.line} is never read. Read it with .at(), or leave "
                "it out."
            )
    if not (run.means and len(run.entries)):
        raise ValueError(
            "The parameter takes no mean. Return law.mean(...), or a function of some."
        )


def _across_rows(program: Program, fitted: list[np.ndarray]) -> Iterator[str]:
    """Rows of weight 0 should change nothing but their own values."""
    count = program.table.rows
    is_kept = np.arange(count) % 4 > 0
    weights = 1.0 * is_kept
    before = program.run(weights, fitted)
    for value in (0.1, 0.9):
        after = program.run(weights, [np.where(is_kept, one, value) for one in fitted])
        if place := _first_change(before, after, is_kept):
            raise ValueError(
                f"In {place}, one row's fitted value is mixed with the others', or is returned as "
                "it is. Average with law.mean alone, so that the standard error can count it."
            )
    # All of those rows become copies of one, which changes any statistic of a column.
    rows = np.where(is_kept, np.arange(count), 1 % count)
    copied = program._replace(table=program.table.rearranged((), rows, rows))
    if place := _first_change(before, copied.run(weights, fitted), is_kept):
        text = (
            f"In {place}, a statistic of a whole column is used. It was taken as a known number, "
            "so the interval leaves out its error. For a mean, use law.mean. For a number that is "
            "meant to be fixed, compute it outside the function."
        )
        yield WarningText(text, IntervalWarning)


def _counted_gaps(program: Program, fitted: list[np.ndarray], run: Run) -> Iterator[str]:
    """A comparison makes False of a gap, so that nothing later can tell that it was one."""
    table = program.table
    everyone = np.arange(table.rows)

    def counted(run: Run) -> list[tuple[Line, np.ndarray, np.ndarray]]:
        responses = [(one.line, one.response, one.records) for one in run.regressions]
        return responses + [(one.line, one.rows, one.where) for one in run.means]

    def held(place: slice, _: object) -> np.ndarray:
        return run.averages[place]

    for name in table.names:
        if not (gaps := table.given(name).isna().to_numpy()).any():
            continue
        rows = everyone.copy()
        rows[~gaps] = np.random.default_rng(0).permutation(rows[~gaps])
        shuffled = program._replace(table=table.rearranged([name], rows, everyone))
        pairs = zip(counted(run), counted(shuffled.run(1.0 + 0 * rows, fitted, held)), strict=True)
        for (line, own, where), (_, other, other_where) in pairs:
            at_gaps = own[where & gaps]
            is_read = not (are_same(own, other) and are_same(where, other_where))
            if len(at_gaps) and np.isfinite(at_gaps).all() and is_read:
                yield (
                    f"In {line}, {name!r} is missing in {len(at_gaps):,} of the rows that count, "
                    "and a comparison is False there, or True if it is !=. Unless that is meant, "
                    f'leave them out, as by where="{name}.notna()".'
                )
                break


def _first_change(before: Run, after: Run, is_kept: np.ndarray) -> str | None:
    """Where the kept rows, or the parameter, first differ."""

    def by_row(run: Run) -> Iterator[tuple[Any, Any]]:
        for regression in run.regressions:
            yield from ((regression.line, one) for one in (regression.response, regression.records))
        for query in run.queries:
            yield from ((query.line, one) for one in query.settings.values())
        for mean in run.means:
            yield from ((mean.line, one) for one in (mean.rows, mean.where))

    for (line, one), (_, other) in zip(by_row(before), by_row(after), strict=False):
        if not are_same(*(part[is_kept] if part.ndim else part for part in (one, other))):
            return str(line)
    return None if are_same(before.entries, after.entries) else "what the function returns"


def are_same(one: np.ndarray, other: np.ndarray) -> bool:
    """But for rounding."""
    if one.dtype.kind != "f":
        return np.array_equal(one, other)
    size = np.abs(one[np.isfinite(one)]).max(initial=0)
    return np.allclose(one, other, rtol=0, atol=1e-9 * size, equal_nan=True)
