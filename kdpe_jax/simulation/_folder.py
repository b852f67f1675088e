"""A study's chunks on disk, so that it can resume. docs/files.md describes the folder."""

import dataclasses
import functools
import hashlib
import inspect
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.base import BaseEstimator

from .._support import NewerFormatError, announce, read_archive, write_archive
from .learners import ScikitLearn
from .methods import DEFAULTS, ULFS
from .studies import Chunk

# Version 2 records the defaults, and so keeps an older release from adding to the folder.
_VERSION = 2
_CHUNK_VERSION = 1
_SETTINGS = "kdpe_jax study"
_CHUNK = "kdpe_jax study chunk"
_ARRAYS = ("indices", "value", "se", "converged")


def cell_path(path: str | os.PathLike[str], name: str, n: int) -> Path:
    """A grid has a folder for each process and size. The hash tells apart names that look alike."""
    root = Path(path).expanduser()
    if (root / "settings.zip").exists():
        raise ValueError(
            f"The folder {str(path)!r} holds a study of one process and one size. For a grid, give "
            "a new folder."
        )
    plain = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
    return root / f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:6]}-n{n}"


class Folder:
    def __init__(
        self, path: str | os.PathLike[str], given: Mapping[str, Any], probe: np.ndarray
    ) -> None:
        """`probe` holds numbers computed from the process, which tell two alike in name apart."""
        self.path = Path(path).expanduser()
        self.path.mkdir(parents=True, exist_ok=True)
        settings = {name: describe(value) for name, value in given.items()}
        marker = self.path / "settings.zip"
        if not marker.exists():
            if any(not entry.name.startswith(".") for entry in self.path.iterdir()):
                raise ValueError(f"The folder {str(path)!r} holds other files. Give an empty one.")
            header = {"settings": settings, "defaults": DEFAULTS}
            write_archive(marker, _SETTINGS, _VERSION, header, {"probe": probe})
        with read_archive(marker, _SETTINGS, _VERSION) as (header, arrays):
            saved = dict(header["settings"])
            old = arrays["probe"]
            self.defaults: int = header["defaults"] if header["version"] > 1 else 1
        if self.defaults > DEFAULTS:
            raise NewerFormatError(f"A later release made {str(path)!r}. Upgrade to go on with it.")
        changed = [name for name in settings if saved.get(name) != settings[name]]
        is_same_process = old.shape == probe.shape and np.allclose(
            old, probe, rtol=1e-9, atol=1e-12
        )
        if not changed and not is_same_process:
            changed = ["dgp or estimands"]
        if changed:
            raise ValueError(
                f"The folder {str(path)!r} was made with other settings ({', '.join(changed)}). "
                "Give a new folder, or the settings it was made with."
            )

    def notes(self, methods: Mapping[str, object], learner: object, is_extended: bool) -> list[str]:
        """What it means that an earlier release made it."""
        if self.defaults == 1:
            notes = _of_first_release(methods, learner)
            if notes and is_extended:
                announce([" ".join(notes)])
            return notes
        text = (
            "The folder was made by an earlier release, so its new replicates use that one's "
            "default learners and flow. For today's, give a new folder."
        )
        return [text] if self.defaults < DEFAULTS and is_extended else []

    def load(self) -> list[Chunk]:
        chunks = []
        for file in sorted(self.path.glob("chunk-*.zip")):
            try:
                with read_archive(file, _CHUNK, _CHUNK_VERSION) as (header, arrays):
                    errors = {int(index): text for index, text in header["errors"].items()}
                    found = {name: arrays[name] for name in _ARRAYS}
                    none = np.full((*found["value"].shape, 2), np.nan)
                    ends = arrays["ends"] if header.get("has_ends") else none
                    chunks.append(Chunk(**found, errors=errors, ends=ends))
            except NewerFormatError:
                raise
            except ValueError:
                announce([f"{file} is damaged, so its replicates are run again."], depth=2)
        return chunks

    def save(self, chunk: Chunk) -> None:
        file = self.path / f"chunk-{chunk.indices[0]:08d}-{chunk.indices[-1]:08d}.zip"
        arrays = {name: getattr(chunk, name) for name in _ARRAYS}
        header: dict[str, Any] = {"errors": chunk.errors}
        if not np.isnan(chunk.ends).all():
            header["has_ends"] = True
            arrays["ends"] = chunk.ends
        write_archive(file, _CHUNK, _CHUNK_VERSION, header, arrays)


def _of_first_release(methods: Mapping[str, object], learner: object) -> list[str]:
    """What a folder made by release 0.1 means for its learner and each method."""
    notes = []
    if isinstance(learner, ScikitLearn) and (
        learner.outcome_learner is None or learner.treatment_learner is None
    ):
        notes.append(
            "The folder was made by kdpe_jax 0.1, whose default learners grew slightly different "
            "trees from those that any new replicates use."
        )
    for name, method in methods.items():
        if isinstance(method, ULFS):
            notes.append(
                f"The folder was made by kdpe_jax 0.1, so all of its replicates of {name!r} use "
                "that release's flow, which is not doubly robust. For today's, give a new folder."
            )
        elif not type(method).__module__.startswith("kdpe_jax."):
            notes.append(
                f"The folder was made by kdpe_jax 0.1. If {name!r} calls ULFS or debias, "
                "new replicates use another estimator than the old: give a new folder."
            )
    return notes


def describe(value: object, depth: int = 0) -> Any:
    """JSON that is the same for equal settings in any process. Defaults are left out, so that
    an argument added in a later release does not disown older folders.
    """
    inner = functools.partial(describe, depth=depth + 1)
    if depth > 20:
        return None
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return hashlib.sha256(repr(np.asarray(value).tolist()).encode()).hexdigest()
    if isinstance(value, Mapping):
        return [[str(key), inner(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, BaseEstimator):
        return [type(value).__name__, inner(_without_defaults(value, value.get_params(deep=False)))]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return [type(value).__name__, inner(_without_defaults(value, fields))]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        numbers = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        return inner(
            [value.__qualname__, value.__code__.co_names, numbers, cells, value.__defaults__]
        )
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _without_defaults(owner: Any, values: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(type(owner).__init__).parameters

    def is_default(name: str, value: object) -> bool:
        default = parameters[name].default if name in parameters else None
        return value is default or (isinstance(value, int | float | str) and value == default)

    return {name: value for name, value in values.items() if not is_default(name, value)}
