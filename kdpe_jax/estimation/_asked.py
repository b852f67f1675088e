"""What an estimate is asked for: its estimands, its level and its nulls, checked."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..inference import AbstractContrast, Estimand, label, null_of, on_log_scale, require_estimand
from ._estimate import Entry

Estimands = Estimand | Sequence[Estimand]
Null = float | Sequence[Any] | np.ndarray | None


def as_list(estimands: Any) -> list[Estimand]:
    listed = list(estimands) if isinstance(estimands, list | tuple) else [estimands]
    if not listed:
        raise ValueError("Give at least one estimand, such as kdpe.ATE().")
    for estimand in listed:
        require_estimand(estimand)
    return listed


def require_level(level: object) -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def nulls_for(estimands: Estimands, null: Null) -> list[Null]:
    """One `null` for each estimand: a list of estimands may have a list of them."""
    count = len(as_list(estimands))
    if not (isinstance(estimands, list | tuple) and isinstance(null, list | tuple | np.ndarray)):
        return [null] * count
    if len(null) != count:
        raise ValueError(f"null must be one number, or one for each of the {count} estimands.")
    return list(null)


def entries_of(
    estimand: Estimand,
    shape: tuple[int, ...],
    null: Null,
    *,
    view: Any,
    bounds: tuple[float, float],
    formula: str = "",
) -> list[Entry]:
    name = label(estimand)
    ratio = on_log_scale(estimand)
    try:
        nulls = np.broadcast_to(
            np.asarray(null_of(estimand) if null is None else null, float), shape
        )
        if null is not None and not np.all(np.isfinite(nulls) & ((nulls > 0) | (not ratio))):
            raise ValueError
    except (TypeError, ValueError):
        kind = "a positive number" if ratio else "a number" + ", or one an entry" * bool(shape)
        raise ValueError(f"null for {name} must be {kind}; got {null!r}.") from None
    levels = estimand.arms(view) if isinstance(estimand, AbstractContrast) else None
    return [
        Entry(f"{name}[{k}]" if shape else name, ratio, float(value), bounds, levels, formula)
        for k, value in enumerate(nulls.flat)
    ]
