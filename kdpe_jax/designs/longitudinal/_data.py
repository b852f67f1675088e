"""A study's people as a fit takes them: their outcomes, labels, imputation and subgroups."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._support import is_traced
from ...tables import Labels, NotEstimable, two_values_of
from ._doses import dose_weights
from ._frames import AbstractFramed


@dataclass(frozen=True, kw_only=True)
class History(AbstractFramed):
    """Its fields are those of `AbstractPeriods`."""

    @property
    def observed(self) -> np.ndarray:
        return ~self.lost

    @property
    def two_values(self) -> tuple[float, float] | None:
        """The outcome's values, if it has only two."""
        return (0.0, 1.0) if self.horizons else two_values_of(self.outcome)

    @property
    def rare(self) -> np.ndarray:
        return self.outcome == (self.two_values[1] if self.two_values else np.nan)

    @property
    def design_effect(self) -> float:
        return self.design_effect_of(np.nan_to_num(self.outcome))

    def gaps(self) -> dict[str, pd.Series]:
        """Those who have left are no donors."""
        later = self.later.gaps().items()
        return super().gaps() | {name: one.where(self._present_for(name)) for name, one in later}

    @property
    def _stems(self) -> dict[str, tuple[str, int | float]]:
        """For each column such as x_3, which a long table's x was spread into: x and 3."""
        names = super().column_names
        ends = [
            (name, label) for name in names for label in self.labels if name.endswith(f"_{label}")
        ]
        found = {name: (name.removesuffix(f"_{label}"), label) for name, label in ends}
        return {name: one for name, one in found.items() if one[0] not in names}

    @property
    def column_names(self) -> set[str]:
        return super().column_names | {stem for stem, _ in self._stems.values()}

    def labels_with(self, given: Labels) -> Labels:
        known = self.own_labels.updated(given).described
        by_period = {
            name: known[stem] | {"label": f"{known[stem].get('label', stem)} in period {period}"}
            for name, (stem, period) in self._stems.items()
            if stem in known and name not in known
        }
        return super().labels_with(Labels(by_period).updated(given))

    def relabelled(self, labels: Labels) -> Self:
        pairs = zip(self.treatments, self.choices, strict=True)
        is_binary = self.two_values == (0, 1)
        return dataclasses.replace(
            super().relabelled(labels),
            treatments=tuple(map(labels.name, self.treatments)),
            choices=tuple(own and list(labels.levels(name, own)) for name, own in pairs),
            events=self.labelled_events(labels, self.events) if is_binary else self.events,
        )

    def _present_for(self, name: str) -> np.ndarray:
        """Who was still there when one of the `later` columns was measured."""
        first = [column.source for column in self.later.columns].index(name)
        return self.at_risk(self.stages[first] // 2)

    def count_gaps(self, name: str) -> int:
        if name not in self.later.sources:
            return super().count_gaps(name)
        return int(np.sum(self.later.missing(name) & self._present_for(name)))

    def informants(self) -> list[np.ndarray]:
        """Whoever has left has the mean of those who have not."""
        complete = self.later.without(self.later.gaps())
        columns = [*super().informants(), self.outcome, 1.0 * self.last, 1.0 * self.lost]
        for j in complete.used:
            values = complete.values[:, j]
            present = self._present_for(complete.columns[j].source)
            columns.append(np.where(present, values, values[present].mean()))
        return columns

    def completed(self, donors: Mapping[str, np.ndarray]) -> Self:
        doubts = [
            f"The policy {policy!r} differs between people, and was shown {list(donors)} with "
            "their gaps. If it reads those, make it say what a gap gets, or impute elsewhere and "
            "use kdpe.pool."
            for k, policy in enumerate(self.policies)
            if any(self._is_dynamic(t, k) for t in self.treated)
        ]
        return dataclasses.replace(
            super().completed(donors).annotated(warnings=doubts),
            later=self.later.completed(donors),
            stages=self.stages[self.later.unflagged(donors)],
        )

    @property
    def curve_doses(self) -> np.ndarray:
        """Those that the dose-response curve is projected over. Any that only pad are NaN."""
        if is_traced(self.given):
            return self.xp.where(self.weights > 0, self.given[0], np.nan)
        return self.given[0] if self.dose_weights is None else self.given[0, self.weights > 0]

    def arm_units(self) -> list[int]:
        """For each regime: how many independent units began as it does, and have an outcome."""
        usable = self.observed & (self.weights > 0)
        began = (self.agrees(0, regime) for regime in self.regimes)
        return [self.units_among(usable & rows) for rows in began]

    def within(self, members: np.ndarray, name: str) -> Self:
        """A level that no policy gives need not be there."""
        subgroup = dataclasses.replace(self, weights=self.weights * members)
        subgroup.require_units(f" in the subgroup {name}")
        if self.pairs is None:
            return subgroup
        if not self.weighs_doses:
            text = (
                "This fit was saved by an earlier release, so a subgroup's curve is projected over "
                "everyone's doses. For its own, fit the table again."
            )
            return subgroup.annotated(warnings=[text])
        emphasis = dose_weights(self.given[0], self.pairs, subgroup.weights)
        return dataclasses.replace(subgroup, dose_weights=emphasis)

    def require_units(self, where: str = "") -> None:
        """With one independent unit, a policy's mean would have no standard error."""
        unit = "people" if self.clusters is None else f"clusters of {self.cluster_name!r}"
        for policy, count in zip(self.policies, self.arm_units(), strict=False):
            if count < 2:
                raise NotEstimable(
                    f"Policy {policy!r} needs at least 2 {unit} that begin as it does and have an "
                    f"outcome, and has {count}{where}. Choose a policy nearer to what people "
                    "received, or use more rows."
                )
        if self.pairs is not None and len(np.unique(self.given[0, self.weights > 0])) < 3:
            raise NotEstimable(
                f"There are under three different doses{where}, which give no curve. Use more "
                "rows, or fit again with curve=False."
            )
