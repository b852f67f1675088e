"""Effects by cohort and period in a difference in differences, and their averages.

The weights are those of Callaway and Sant'Anna (2021, section 3).
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import as_level, require_count
from ..flow import Scalar
from ._estimands import AbstractEstimand, plain_label
from ._means import AbstractEffectInTreated

GROUPINGS = "event", "cohort", "period", "cell"


def calendar_label(label: Any) -> Any:
    """A date of any type as text such as 2020-12-31. Other labels stay as they are."""
    if hasattr(label, "to_timestamp"):  # A pandas period, such as 2020Q1.
        return str(label)
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if hasattr(label, "isoformat"):
        return label.isoformat().removesuffix("T00:00:00")
    return plain_label(label)


class CohortCell(NamedTuple):
    """One cohort in one period. A reference is its own base, so its effect is 0 by definition."""

    cohort: Hashable
    period: Hashable
    event: int | float
    is_reference: bool = False

    @property
    def cell(self) -> tuple[Hashable, Hashable]:
        return self.cohort, self.period


@final
class CohortEffects(AbstractEffectInTreated):
    """The effect in each cohort and period, and each cohort's share of the units.

    Rely on `effect`, `share` and `overall`. The fields may change.

    Examples:
        >>> def growth(cells):
        ...     return cells.effect(event=1) - cells.effect(event=0)
        >>> round(did.estimate(growth).value, 1)
        0.5
    """

    cells: tuple[CohortCell, ...] = eqx.field(static=True)
    effects: Array | np.ndarray
    shares: Array | np.ndarray

    def effect(self, cohort: Any = None, period: Any = None, *, event: Any = None) -> Scalar:
        """The mean effect in the cells that match, weighted by their cohorts' shares.

        Cells before adoption count only if `event`, or both the others, are given.
        """
        asked = {"cohort": cohort, "period": period, "event": event}
        asked = {name: calendar_label(one) for name, one in asked.items() if one is not None}
        members = self._counted(any_time=event is not None or len(asked) > 1)
        for name, wanted in asked.items():
            labels = [getattr(cell, name) for cell in self.cells]
            known = list(dict.fromkeys(labels[k] for k in np.flatnonzero(members)))
            if (found := as_level(wanted, known)) not in known:
                known = sorted(known) if name == "event" else known
                raise ValueError(
                    f"There is no effect for {name}={wanted!r} here. Use one of {known}."
                )
            members &= [label == found for label in labels]
        return self.averages(members[None])[0]

    def share(self, cohort: Any) -> Scalar:
        """A cohort's weighted share of all units, or of all rows in cross-sections."""
        cohorts = [cell.cohort for cell in self.cells]
        if (found := as_level(calendar_label(cohort), cohorts)) not in cohorts:
            known = list(dict.fromkeys(cohorts))
            raise ValueError(f"There is no cohort {cohort!r}. Use one of {known}.")
        return jnp.asarray(self.shares)[cohorts.index(found)]

    def overall(self, over: str | None = None) -> Scalar:
        """The mean over all treated units and periods, or else `over` one grouping's effects.

        Each "event" time from 0 on and each "period" counts alike, and each "cohort" by its share.
        """
        if over is None:
            return self.effect()
        if over not in GROUPINGS[:3]:
            raise ValueError(f"over must be one of {list(GROUPINGS[:3])}; got {over!r}.")
        members = self.groups(over)[1] & self._counted(any_time=False)
        members = members[members.any(axis=1)]
        weights = jnp.ones(len(members))
        if over == "cohort":
            weights = jnp.asarray(self.shares)[members.argmax(axis=1)]
        return weights @ self.averages(members) / weights.sum()

    def _counted(self, any_time: bool) -> np.ndarray:
        return np.array([any_time or cell.event >= 0 for cell in self.cells])

    def groups(self, by: str) -> tuple[list[Any], np.ndarray]:
        """The labels of one grouping in order, and its groups by the cells that they hold."""
        counted = self._counted(any_time=by in ("event", "cell"))
        cells = [self.cells[k] for k in np.flatnonzero(counted)]
        if by == "event":
            cells.sort(key=lambda cell: cell.event)
        labels = list(dict.fromkeys(getattr(cell, by) for cell in cells))
        places = {label: k for k, label in enumerate(labels)}
        own = np.array([places.get(getattr(cell, by), -1) for cell in self.cells])
        return labels, (np.arange(len(labels))[:, None] == own) & counted

    def averages(self, members: np.ndarray) -> Array:
        """sum_c p_c ATT_c / sum_c p_c over each row's cells. Autodiff counts the error in p too."""
        weights = 1.0 * members * jnp.asarray(self.shares)[None]
        return weights @ jnp.asarray(self.effects) / weights.sum(axis=1)

    def balanced(self, event: int | None) -> "CohortEffects":
        """With only the cohorts that are followed to this event time, and no later times."""
        if event is None:
            return self
        followed = {cell.cohort for cell in self.cells if cell.event >= event}
        kept = np.flatnonzero([c.cohort in followed and c.event <= event for c in self.cells])
        if not any(self.cells[k].event >= 0 for k in kept):
            events = sorted({cell.event for cell in self.cells if cell.event >= 0})
            raise ValueError(f"No cohort has an effect for balance={event}. Use one of {events}.")
        return dataclasses.replace(
            self,
            cells=tuple(self.cells[k] for k in kept),
            effects=self.effects[kept],
            shares=self.shares[kept],
        )


@final
class AdoptionEffect(AbstractEstimand):
    """In a difference in differences, the mean effect in some cohorts and periods.

    Args:
        cohort: The period in which its units were first treated.
        period: A calendar period.
        event: The time since adoption. Before 0 the "effect" is a placebo.
        over: In place of those: the mean of all effects by "event", by "cohort" or by "period".
        balance: Keep only the cohorts that are followed to this event time, and no later times.

    Examples:
        >>> round(did.estimate(kdpe.AdoptionEffect(event=0)).value)
        1
    """

    design: ClassVar[str] = "fit_did"
    cohort: Hashable = eqx.field(static=True, converter=calendar_label, default=None, kw_only=True)
    period: Hashable = eqx.field(static=True, converter=calendar_label, default=None, kw_only=True)
    event: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)
    over: str | None = eqx.field(static=True, default=None, kw_only=True)
    balance: int | None = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.over is not None and (self.cohort, self.period, self.event) != (None,) * 3:
            raise ValueError("over averages all effects, so leave out cohort, period and event.")
        if self.balance is not None:
            require_count("balance", self.balance, 0)

    @property
    def is_effect(self) -> bool:
        return True

    def __call__(self, cells: Any) -> Scalar:
        cells = cells.balanced(self.balance)
        if self.over is not None:
            return cells.overall(self.over)
        return cells.effect(self.cohort, self.period, event=self.event)
