"""How well the data support each mean, and what to say if they do not."""

import functools

import numpy as np

from ..._support import IntervalWarning, OverlapWarning, WarningText, kish
from ...estimation import FEW_EVENTS
from ...models import MeansModel, readers
from ...tables import first_row
from ._data import Pathway
from ._plan import place_of

# A row lacks support if it is this many times less likely to be a record than rows are on average.
_RARE = 20
_POOR_SHARE = 0.05
_FEW_ROWS = 20


class Support:
    def __init__(self, data: Pathway, model: MeansModel) -> None:
        self.data = data
        self.model = model
        self.masses = data.weights / data.weights.sum()

    @functools.cached_property
    def sizes(self) -> list[tuple[float, float]]:
        """For each target: its outcomes' effective size, and the share of rows that lack any."""
        found = []
        targets = self.model.targets
        for k, target in enumerate(targets):
            *_, (name, queried) = readers(target, self.model.regressions)
            queries = self.masses * queried
            weights = target.riesz[name]
            records = self.model.regressions[name].records
            arm, other = place_of(self.data, k)
            own = targets[k - other + arm].riesz.get(name)
            # Over the arm's own weight, what is left is the ratio of the mediators' densities.
            relative = weights * (self.masses @ records) if own is None else weights / own
            size = kish(self.masses * records * weights)
            found.append((size, queries @ (relative > _RARE) / queries.sum()))
        return found

    def warnings(self, target: int) -> list[str]:
        data = self.data
        size, share = self.sizes[target]
        arm, other = place_of(data, target)
        levels = data.levels
        if arm == other:
            return []
        if other < len(levels):
            mean = f"Y({levels[arm]}, M({levels[other]}))"
            cause = f"rows with level {levels[other]!r} have mediators that are hardly ever seen"
        else:
            value = data.controlled[other - len(levels)]
            mean = f"Y({levels[arm]}, M={tuple(value) if len(value) > 1 else value[0]})"
            cause = f"rows are of a kind in which {data.describe(other - len(levels))} hardly ever"
        if share > _POOR_SHARE:
            text = (
                f"Poor overlap: {share:.0%} of {cause} under level {levels[arm]!r} of "
                f"{data.arm_name!r}. So {mean} rests on extrapolation, and the intervals that use "
                "it may be too short."
            )
            return [WarningText(text, OverlapWarning)]
        if size < _FEW_ROWS <= data.arm_rows()[arm]:
            text = f"{mean} has an effective size of {size:.0f}, so its intervals are rough."
            return [WarningText(text, IntervalWarning)]
        return []

    @functools.cached_property
    def unseen(self) -> list[str]:
        """A warning of cells with no observed outcome, which a smooth learner would not notice."""
        data = self.data
        if data.observed.all() or (cells := data.cells) is None:
            return []
        cells = cells * len(data.levels) + data.treatment
        counted = data.weights > 0
        rows = np.bincount(cells, weights=counted)
        seen = np.bincount(cells, weights=counted & data.observed)
        if not (lost := counted & ((rows >= FEW_EVENTS) & (seen == 0))[cells]).any():
            return []
        text = (
            f"{data.roles['outcome']!r} is missing in every row that has the treatment and the "
            f"mediators of {first_row(lost)}. The estimates rest on the learner's guess for those."
        )
        return [WarningText(text, OverlapWarning)]
