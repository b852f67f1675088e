"""What a user's function returned, as estimands take it and as estimands of its own."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from ...programs import name_of


@final
@dataclass(frozen=True)
class Entry:
    """One of the arrays that it returned, or one number in that.

    Attributes:
        name: The array's, or the function's if it returned only one.
    """

    name: str
    index: tuple[int, ...] = ()

    @property
    def __name__(self) -> str:
        return self.name + (f"[{', '.join(map(str, self.index))}]" if self.index else "")

    def __call__(self, returned: Any) -> Any:
        return (returned[self.name] if isinstance(returned, dict) else returned)[self.index]


def entries_of(name: str, shapes: Sequence[Any]) -> list[Entry]:
    """Each number that the function of this `name` returns."""
    return [Entry(own or name, index) for own, shape in shapes for index in np.ndindex(*shape)]


def as_returned(numbers: Any, shapes: Sequence[Any]) -> Any:
    arrays = {}
    start = 0
    for name, shape in shapes:
        arrays[name] = numbers[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return arrays.get(None, arrays)


def by_entry(function: object, returned: Any) -> dict[Any, float]:
    """Each number of what a `function` might have returned. A key may also be an estimand."""
    named = returned if isinstance(returned, Mapping) else {name_of(function): returned}
    return {
        name if callable(name) else Entry(str(name), index): number
        for name, value in named.items()
        for index, number in np.ndenumerate(value)
    }


def require_entries(estimands: Iterable[object], name: str, shapes: Sequence[Any]) -> None:
    """Any that came from `by_entry` must be among what the function returns."""
    known = entries_of(name, shapes)
    for one in estimands:
        if isinstance(one, Entry) and one not in known:
            names = [entry.__name__ for entry in known[:20]]
            raise ValueError(
                f"truth has a value for {one.__name__}, but the parameter returns {names}. Give it "
                "the same names and shapes."
            )
