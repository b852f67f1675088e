"""Traced programs, kept on disk. JAX's own cache saves compiling them, but not tracing them.

A stale program would give wrong numbers without a word. So its name holds everything that tracing
could have seen, and a call with any class or function of the user's is never kept.
"""

import contextlib
import functools
import hashlib
import importlib
import io
import pickle
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.export
import numpy as np
from jaxtyping import PyTree

from .._support import read_archive, write_archive

_KIND = "kdpe_jax program"
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "numpy")
_TRUSTED = ("kdpe_jax", "builtins", *_LIBRARIES)
# Read now, since an upgrade may replace the files while this process runs the old ones.
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCE = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES)).digest()


class Traces:
    """The programs in one folder, and those of them that this process has read."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._read = folder, dict[str, Callable[..., PyTree] | None]()

    def find(
        self, function: Callable[..., PyTree], options: dict[str, Any], arguments: PyTree
    ) -> Callable[[], PyTree] | None:
        """The call of `function` on these (args, kwargs), or None if it cannot be kept."""
        if not _FILES:
            return None
        given, static = eqx.partition(arguments, eqx.is_array)
        arrays, structure = jax.tree.flatten(given)
        kinds = jax.tree.map(lambda array: repr(jax.typeof(array)), given)
        settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
        about = function.__module__, function.__qualname__, static, kinds, options, repr(settings)
        try:
            name = hashlib.sha256(_versions() + _pickled(about)).hexdigest()
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        if name not in self._read:

            def flat(*arrays: Any) -> PyTree:
                args, kwargs = eqx.combine(jax.tree.unflatten(structure, arrays), static)
                return function(*args, **kwargs)

            path = self.folder / f"{function.__name__}-{name}.zip"
            program = _load(path) or _trace(flat, arrays, path)
            self._read[name] = program and program.jitted(options)
        return (run := self._read[name]) and functools.partial(run, *arrays)


class _Program(NamedTuple):
    """`layout` is the result's, as the positions of its arrays and everything else."""

    exported: jax.export.Exported
    layout: tuple[PyTree, PyTree]

    def jitted(self, options: dict[str, Any]) -> Callable[..., PyTree]:
        run = jax.jit(self.exported.call, compiler_options=options)

        def call(*arrays: Any) -> PyTree:
            positions, static = self.layout
            return eqx.combine(jax.tree.map(run(*arrays).__getitem__, positions), static)

        return call


def _trace(function: Callable[..., PyTree], arrays: list[Any], path: Path) -> _Program | None:
    layouts = []

    def flat(*arrays: Any) -> list[Any]:
        found, static = eqx.partition(function(*arrays), eqx.is_array)
        leaves, structure = jax.tree.flatten(found)
        layouts.append((jax.tree.unflatten(structure, range(len(leaves))), static))
        return leaves

    try:
        parts = jax.export.export(jax.jit(flat))(*arrays).serialize(), pickle.dumps(layouts[0])
    except Exception:  # Not every program can be exported. A fault of its own will be met again.
        return None
    with contextlib.suppress(OSError, ValueError):  # A full disk or a lost folder only costs time.
        members = {str(k): np.frombuffer(part, np.uint8) for k, part in enumerate(parts)}
        write_archive(path, _KIND, 1, {}, members)
    # What is run is what a later process will read, so that it finds this one's compilation.
    return _Program(jax.export.deserialize(parts[0]), layouts[0])


def _load(path: Path) -> _Program | None:
    try:
        with read_archive(path, _KIND, 1) as (_, parts):
            exported = jax.export.deserialize(bytearray(parts["0"]))
            return _Program(exported, pickle.loads(parts["1"].tobytes()))
    except (OSError, ValueError):  # Missing or damaged.
        return None


def _pickled(value: object) -> bytes:
    class OursOnly(pickle.Pickler):
        def reducer_override(self, part: Any, /) -> Any:
            named = isinstance(part, type | types.FunctionType)
            if named and part.__module__.partition(".")[0] not in _TRUSTED:
                raise pickle.PicklingError
            return NotImplemented

    pickler = OursOnly(buffer := io.BytesIO())
    pickler.fast = True  # Equal values then give equal bytes, whichever objects they share.
    pickler.dump(value)
    return buffer.getvalue()


def _versions() -> bytes:
    releases = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    return _SOURCE + repr([releases, jax.default_backend()]).encode()
