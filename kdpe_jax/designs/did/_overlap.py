"""Whether each cohort has controls like it, in its first treated period."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._support import OverlapWarning, WarningText, kish
from ...estimation import POOR_SHARE, standardised_differences
from ...nuisance import Predictions, hardly_seen
from ._data import Adoptions, Cell, listing
from ._plan import odds_of


class Pair(NamedTuple):
    """A cohort and its controls. Each has the subjects' weights, and 0 for the rest."""

    treated: np.ndarray
    controls: np.ndarray
    odds: np.ndarray

    def unsupported(self, data: Adoptions) -> float:
        """The cohort's share that is hardly ever a control, or has a level that no control has."""
        both = self.treated + self.controls
        lacks = hardly_seen(both / both.sum(), 1 / (1 + self.odds[:, None]))[:, 0]
        for j in data.covariates.used:
            values = data.covariates.values[:, j]
            seen = values[self.controls > 0]
            if seen.min() == seen.max() and np.isin(values, (0, 1)).all():
                lacks |= values != seen[0]
        return float(self.treated @ lacks / self.treated.sum())


def pairs_of(data: Adoptions, cells: list[Cell], predictions: Predictions) -> dict[Hashable, Pair]:
    pairs = {}
    for cell in cells:
        cohort = data.levels[cell.cohort]
        if cohort not in pairs and data.event_time(cell.cohort, cell.period) >= 0:
            pairs[cohort] = Pair(
                treated=data.weights * data.members(cell.treated),
                controls=data.weights * data.members(cell.untreated[0][1]),
                odds=odds_of(predictions, cell.cohort, cell.controls),
            )
    return pairs


def overlap_table(data: Adoptions, pairs: dict[Hashable, Pair]) -> pd.DataFrame:
    rows = [
        {
            "treated": np.count_nonzero(pair.treated),
            "controls": np.count_nonzero(pair.controls),
            "effective_controls": float(kish(pair.controls * pair.odds)),
            "unsupported": pair.unsupported(data),
        }
        for pair in pairs.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(pairs), name="cohort"))


def balance_of(data: Adoptions, pair: Pair) -> pd.DataFrame:
    before = np.array([pair.treated, pair.controls])
    after = np.array([pair.treated, pair.controls * pair.odds])
    return standardised_differences(data, before, after / after.sum(axis=1, keepdims=True))


def poor_overlap(data: Adoptions, pairs: dict[Hashable, Pair]) -> list[str]:
    shares = {cohort: pair.unsupported(data) for cohort, pair in pairs.items()}
    poor = [cohort for cohort, share in shares.items() if share > POOR_SHARE]
    if not poor:
        return []
    whose = "of cohort" if len(poor) == 1 else "of each of the cohorts"
    text = (
        f"Poor overlap: {'up to ' * (len(poor) > 1)}{max(shares.values()):.0%} {whose} "
        f"{listing(poor)} has almost no controls like it, so its effects rest on extrapolation. "
        "See overlap() and balance(), and use a subgroup or fewer covariates."
    )
    return [WarningText(text, OverlapWarning)]
