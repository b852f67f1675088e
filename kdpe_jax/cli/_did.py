"""What `kdpe did` shows beside the fit's summary."""

import contextlib
import dataclasses
from typing import Any

import pandas as pd

from .._support import printable
from ..designs import DiDFit
from ..inference import ATT, GROUPINGS
from ..reporting import wrapped
from ..tables import NotEstimable


def did_json(result: DiDFit, level: float) -> dict[str, Any]:
    """With no earlier periods, the test and the bounds are null."""
    tables = {by: result._aggregate(by, None, level)[0].reset_index() for by in GROUPINGS}
    found: dict[str, Any] = {
        "periods": result._design.data.periods,
        "aggregates": {by: table.to_dict("records") for by, table in tables.items()},
        "overlap": result.overlap().reset_index().to_dict("records"),
        "pretest": None,
        "trend_bounds": None,
    }
    with contextlib.suppress(NotEstimable):
        found["pretest"] = dataclasses.asdict(result._pretest()[0])
    with contextlib.suppress(NotEstimable):
        bounds = result._trend_bounds(ATT(), level, null=0.0)
        listed = bounds.bounds().reset_index().to_dict("records")
        found["trend_bounds"] = {"breakdown": bounds.breakdown, "bounds": listed}
    return found


def did_text(result: DiDFit, level: float, aggregate: pd.DataFrame | None) -> str:
    lines = []
    with contextlib.suppress(NotEstimable):
        lines += map(wrapped, result._trend_bounds(ATT(), level, null=0.0)._lines())
    if aggregate is not None:
        shown = aggregate.drop(columns="converged") if result.converged else aggregate
        lines += ["", *map(printable, shown.to_string(float_format="{:.4g}".format).splitlines())]
    return "".join(f"{line}\n" for line in lines)
