"""People whose rows in a long table stop, though they would have gone on, are lost after the last.

That row says that they had no event in its period. To censor them within it would throw that away
and keep all the events, which raises every risk. So they are lost in a step of their own, between
that period and the next.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ._layout import Layout, Period


def add_column(columns: dict[Any, pd.Series], name: Hashable, column: pd.Series) -> None:
    if columns.setdefault(name, column) is not column:
        raise ValueError(f"{name!r} is what a column of one of the periods is called. Rename it.")


def with_stops(
    layout: Layout,
    columns: dict[Any, pd.Series],
    *,
    last: np.ndarray,
    goes_on: np.ndarray,
    notes: list[str],
) -> Layout:
    """By person: their `last` period, and whether nothing ended their follow-up. This adds the
    flags of their loss to the `columns`.
    """
    count = len(layout.labels)
    steps: list[tuple[int | float, Period, dict[Hashable, Hashable]]] = []
    implied = []
    stopped = 0
    for t, (label, period) in enumerate(zip(layout.labels, layout.periods, strict=True)):
        ends_here = goes_on & (last == t)
        within = ends_here & (t < count - 1)
        if period.event is not None:
            within = ends_here & columns[period.event].isna().to_numpy() & (period.flag is None)
        after = ends_here & ~within & (t < count - 1)
        stopped += int(np.sum(within | after))
        if within.any():
            flags = pd.Series(1 - layout.lost, range(len(last))).where(last >= t)
            if period.flag is None:
                period = period._replace(flag=f"lost in period {label}")
                add_column(columns, period.flag, flags)
            columns[period.flag] = columns[period.flag].astype(object).mask(within, layout.lost)
            implied.append(period.flag)
        steps.append((label, period, (layout.aliases or [])[t]))
        if after.any():
            implied.append(name := f"lost after period {label}")
            add_column(columns, name, pd.Series(np.where(after, layout.lost, 1 - layout.lost)))
            steps.append(
                ((label + layout.labels[t + 1]) / 2, Period([], None, name, None, None), {})
            )
    if stopped:
        notes.append(
            f"The rows of {stopped:,} people stop early, so they count as lost after their "
            "last one. If they had an event then, name its column in event= or competing=."
        )
    labels, periods, aliases = zip(*steps, strict=True)
    between = tuple(t for t, label in enumerate(labels) if label not in layout.labels)
    return layout._replace(
        labels=labels,
        periods=list(periods),
        aliases=list(aliases),
        between=between,
        implied=tuple(implied),
    )
