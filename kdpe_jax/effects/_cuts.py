"""The yes-or-no questions that a tree may ask, and their answers in the user's words."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..tables import Encoding

_MOST_CUTS = 640
_MOST_A_COVARIATE = 64


class Cut(NamedTuple):
    """Whether some `columns` of one covariate sum to over a `threshold`. With none, nobody's do."""

    columns: tuple[int, ...]
    threshold: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[:, list(self.columns)].sum(axis=1) > self.threshold


class Condition(NamedTuple):
    cut: Cut
    is_above: bool


def cuts_of(encoding: Encoding, x: np.ndarray, benefit: np.ndarray) -> list[Cut]:
    """The first splits nobody. `benefit` is by rows, and says which covariates get most cuts."""
    cuts = {name: list(_of_covariate(encoding, name, x, benefit)) for name in encoding.names}
    centred = benefit - benefit.mean()

    def explained(cut: Cut) -> float:
        is_above = cut(x)
        return centred[is_above].sum() ** 2 / max(is_above.sum() * (~is_above).mean(), 1)

    if sum(map(len, cuts.values())) > _MOST_CUTS:
        # The covariates take turns, the strongest first and most often, and each begins coarsely.
        strongest = sorted(cuts, key=lambda name: -max(map(explained, cuts[name][:7]), default=0))
        turns = [
            ((k + 1) * math.sqrt(rank + 1), cut)
            for rank, name in enumerate(strongest)
            for k, cut in enumerate(cuts[name])
        ]
        cuts = {"": [cut for _, cut in sorted(turns)[:_MOST_CUTS]]}
    return [Cut((), 0.5), *(cut for own in cuts.values() for cut in own)]


def _of_covariate(
    encoding: Encoding, name: str, x: np.ndarray, benefit: np.ndarray
) -> Iterator[Cut]:
    yield from (Cut((j,), 0.5) for j in encoding.positions(name, "missing"))
    for j in encoding.positions(name, "number"):
        yield from (Cut((j,), threshold) for threshold in _thresholds(x[:, j]))
    levels = encoding.positions(name, "level")
    # For one split and two arms, the best set of levels is a run in this order (Fisher, 1958).
    means = benefit @ x[:, levels] / x[:, levels].sum(axis=0).clip(1)
    ordered = [levels[k] for k in np.argsort(means)]
    runs = [order[k:] for order in (ordered, levels) for k in range(1, len(levels))]
    sets = dict.fromkeys(tuple(sorted(own)) for own in [*runs, *([j] for j in levels)])
    yield from (Cut(own, 0.5) for own in sets)


def _thresholds(values: np.ndarray) -> list[float]:
    """Round numbers near the median, then near the quartiles, and so on."""
    distinct = np.unique(values)
    if len(distinct) <= _MOST_A_COVARIATE:
        lower = distinct[:-1]
        upper = distinct[1:]
        order = np.argsort(np.abs(np.arange(len(lower)) - len(lower) / 2), kind="stable")
    else:
        ranks = np.arange(1, _MOST_A_COVARIATE)
        lower = np.quantile(values, (ranks - 0.3) / _MOST_A_COVARIATE, method="lower")
        upper = np.quantile(values, (ranks + 0.3) / _MOST_A_COVARIATE, method="higher")
        following = distinct[np.searchsorted(distinct, lower, "right").clip(max=len(distinct) - 1)]
        upper = np.maximum(upper, following)
        order = np.argsort(-(ranks & -ranks), kind="stable")
    return list(dict.fromkeys(map(_roundest, lower[order].tolist(), upper[order].tolist())))


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but not including, `high`."""
    for digits in range(1, 18):
        for value in (float(f"{near:.{digits}g}") for near in (low, (low + high) / 2)):
            if low <= value < high:
                return value
    return float(low)


def in_words(conditions: Sequence[Condition], encoding: Encoding) -> str:
    by_covariate: dict[str, list[Condition]] = {}
    for condition in conditions:
        name = encoding.columns[condition.cut.columns[0]].source
        by_covariate.setdefault(name, []).append(condition)
    parts = [_covariate_words(name, own, encoding) for name, own in by_covariate.items()]
    return " and ".join(parts) or "everyone"


def _covariate_words(name: str, conditions: Sequence[Condition], encoding: Encoding) -> str:
    def holds(row: np.ndarray) -> bool:
        return all(cut(row[None])[0] == is_above for cut, is_above in conditions)

    gaps = encoding.positions(name, "missing")
    if Condition(Cut(tuple(gaps), 0.5), True) in conditions:
        return f"{name} is missing"
    has_gaps = bool(gaps) and holds(encoding.fills)
    if levels := encoding.positions(name, "level"):
        rows = np.arange(len(encoding.columns)) == np.array(levels)[:, None]
        met = [encoding.columns[j].level for j, row in zip(levels, rows, strict=True) if holds(row)]
        return f"{name} is " + " or ".join([*map(_quoted, met), *["missing"] * has_gaps])
    numeric = [one for one in conditions if list(one.cut.columns) != gaps]
    low = max((cut.threshold for cut, is_above in numeric if is_above), default=None)
    high = min((cut.threshold for cut, is_above in numeric if not is_above), default=None)
    if low is None:
        words = f"{name} is not missing" if high is None else f"{name} <= {_exact(high)}"
    elif high is None:
        words = f"{name} > {_exact(low)}"
    else:
        words = f"{_exact(low)} < {name} <= {_exact(high)}"
    return words + " (or missing)" * has_gaps


def _exact(number: float) -> str:
    return repr(number).removesuffix(".0")


def _quoted(level: object) -> str:
    is_plain = not isinstance(level, str) or (level.isalnum() and level != "missing")
    return str(level) if is_plain else f'"{level}"'
