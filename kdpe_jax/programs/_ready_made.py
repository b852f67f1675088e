"""A table whose program is ours, and so can be made again after the fit was saved."""

import abc
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..tables import Columns, Labels, two_values_of
from ._data import Programmed
from ._law import Law
from ._program import Program
from ._table import Table


@dataclass(frozen=True, kw_only=True)
class ReadyMade(Programmed, abc.ABC):
    """Its function reads only its covariates and its `variables`, which are rows of numbers.

    Attributes:
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
    """

    variable_names: Sequence[str]
    variables: np.ndarray
    events: tuple[Hashable, ...] | None

    @classmethod
    def of(cls, base: Programmed, variables: Mapping[str, np.ndarray], **fields: Any) -> Self:
        fields["variable_names"] = list(variables)
        fields["variables"] = np.array(list(variables.values()))
        fields["program"] = None
        return cls(**vars(base) | fields)

    @abc.abstractmethod
    def function(self, law: Law) -> Any: ...

    def live(self) -> Program:
        columns = self.originals.columns | dict(
            zip(self.variable_names, self.variables, strict=True)
        )
        return Program(self.function, Table(Columns(columns), self.rows))

    def relabelled(self, labels: Labels) -> Self:
        return dataclasses.replace(
            super().relabelled(labels),
            variable_names=list(map(labels.term, self.variable_names)),
            events=self.labelled_events(labels, self.events)
            if two_values_of(self.variables[0]) == (0, 1)
            else None,
        )

    def named(self, role: str) -> list[str]:
        """The columns in a role that several may have."""
        return [name for own, name in self.roles.items() if own.rstrip(" 0123456789") == role]
