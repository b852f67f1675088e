"""The saved form of a conditional effect or a policy. docs/formats.md describes it.

It is the object's own fields, so their names and those of the classes here are part of the format.
"""

import dataclasses
import os
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .. import _support
from .._support import (
    WarningText,
    announce,
    kind_of_archive,
    misnamed,
    read_archive,
    write_archive,
)
from ..estimation import Entry, Estimate
from ..nuisance import (
    Atoms,
    FoundTerms,
    Layer,
    NetworkInputs,
    Networks,
    Perceptron,
    Preparation,
    Radial,
    Searched,
)
from ..tables import Column, Encoding, Originals, Survey
from ._candidates import Features, Smooth, Sparse
from ._checks import Evidence
from ._costs import Costs
from ._cuts import Condition, Cut
from ._model import Centred, EffectModel
from ._rules import Threshold
from ._sample import Sample
from ._tree import Leaf, Tree
from ._value import Valued

_KIND = "kdpe_jax prediction"
_VERSION = 2
_OF_LEARNERS = Atoms, FoundTerms, Searched, Preparation, Radial, Features, Smooth, Sparse
_OF_NETWORKS = Layer, Perceptron, NetworkInputs, Networks
_OF_EFFECTS = Column, Encoding, Centred, EffectModel, Sample, Survey, Evidence, Entry, Estimate
_OF_POLICIES = Cut, Condition, Leaf, Tree, Threshold, Costs, Valued
# A file can ask for these alone.
_CLASSES: dict[str, type] = {
    one.__name__: one for one in (*_OF_LEARNERS, *_OF_NETWORKS, *_OF_EFFECTS, *_OF_POLICIES)
}
_WARNINGS = {name: one for name, one in vars(_support).items() if name.endswith("Warning")}

_Class = TypeVar("_Class", bound=type)


def saved(result: _Class) -> _Class:
    """Lets a file hold this class of result."""
    _CLASSES[result.__name__] = result
    return result


def write_saved(path: str | os.PathLike[str], result: object) -> None:
    arrays: dict[str, np.ndarray] = {}
    write_archive(path, _KIND, _VERSION, {"content": _described(result, arrays)}, arrays)
    announce(misnamed(path, "an archive that only kdpe.load reads", ".kdpe"), depth=2)


def is_saved_here(path: str | os.PathLike[str]) -> bool:
    return kind_of_archive(path) == _KIND


def read_saved(path: str | os.PathLike[str]) -> Any:
    with read_archive(path, _KIND, _VERSION) as (header, arrays):
        return _restored(header["content"], arrays)


def _described(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """In JSON's types. Whatever JSON lacks is a pair of its kind and its content."""

    def each(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: _described(one, arrays) for name, one in fields.items()}

    if (name := type(value).__name__) in _CLASSES:
        names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value)]
        return [name, each({name: getattr(value, name) for name in names})]
    match value:
        case np.ndarray():
            arrays[key := f"array{len(arrays)}"] = value
            return ["array", key]
        case pd.Index():
            return ["index", Originals({}, value).describe(arrays)]
        case WarningText():
            return [value.category.__name__, str(value)]
        case dict():
            return ["dict", each(value)]
        case list() | tuple():
            return [name, [_described(one, arrays) for one in value]]
    return value.item() if isinstance(value, np.generic) else value


def _restored(described: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(described, list):
        return described
    kind, content = described
    if kind == "array":
        return arrays[content]
    if kind == "index":
        return Originals.restore(content, arrays).index
    if kind in _WARNINGS:
        return WarningText(content, _WARNINGS[kind])
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_restored(one, arrays) for one in content)
    fields = {name: _restored(one, arrays) for name, one in dict(content).items()}
    return fields if kind == "dict" else _CLASSES[kind](**fields)
