"""Archives of JSON and arrays, with no pickle, written whole or not at all."""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_MOST_PACKING = 20
_ALWAYS_UNPACKED = 50_000_000
_OF_FILES = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
_FAULTS = *_OF_FILES, LookupError, TypeError, ValueError
# Endings that promise a format, which another program would then fail to read.
_ENDINGS = {
    ".csv", ".doc", ".docx", ".dta", ".gz", ".htm", ".html", ".jpg", ".json", ".md", ".npy", ".odt",
    ".parquet", ".pdf", ".pickle", ".pkl", ".png", ".pptx", ".rds", ".rtf", ".sas7bdat", ".sav",
    ".svg", ".tex", ".tsv", ".xls", ".xlsx", ".xpt",
}  # fmt: skip


def misnamed(path: str | os.PathLike[str], what: str, *endings: str) -> list[str]:
    """A warning if a file's name promises another format than `what` it is given."""
    if Path(path).suffix.lower() not in _ENDINGS - set(endings):
        return []
    return [f"{os.fspath(path)!r} holds {what}, whatever its name says. End it in {endings[0]}."]


def require_writable(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise ValueError(f"Cannot write {str(path)!r}: {cause}. Give a file in an existing folder.")
    return path


@contextlib.contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
    path = require_writable(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: dict[str, Any],
    arrays: dict[str, Any],
) -> None:
    present = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    header = {"format": kind, "version": version, "arrays": sorted(present), **header}
    with atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in present.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def kind_of_archive(path: str | os.PathLike[str]) -> str | None:
    """None if it cannot be told, for `read_archive` then says what is wrong."""
    with contextlib.suppress(*_FAULTS), zipfile.ZipFile(Path(path).expanduser()) as archive:
        _require_proportion(archive, Path(path).expanduser().stat().st_size)
        return json.loads(archive.read("header.json"))["format"]
    return None


class NewerFormatError(ValueError):
    pass


@contextlib.contextmanager
def read_archive(
    path: str | os.PathLike[str], kind: str, version: int
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The header and arrays. A fault in them, even one met in the block, is reported as damage."""
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_proportion(archive, os.fstat(file.fileno()).st_size)
                header = json.loads(archive.read("header.json"))
                if header["format"] != kind:
                    raise ValueError(f"it holds a {header['format']}")
                if header["version"] > version:
                    raise NewerFormatError(
                        f"{name} has format version {header['version']}, from a newer kdpe_jax; "
                        f"this one reads up to version {version}. Upgrade kdpe_jax."
                    )
                if damaged := archive.testzip():
                    raise ValueError(f"{damaged} fails its checksum")
                keys = dict.fromkeys(header["arrays"])
                arrays = {key: _read_array(archive, f"{key}.npy") for key in keys}
            yield header, arrays
        except NewerFormatError:
            raise
        except _FAULTS as error:
            raise ValueError(
                f"{name} is damaged or is not a {kind} ({error}). Restore it from a copy, or make "
                "it again."
            ) from error


def _require_proportion(archive: zipfile.ZipFile, size: int) -> None:
    """We never compress an archive, but its owner may. A reader stops at a member's stated size."""
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > max(_MOST_PACKING * size, _ALWAYS_UNPACKED):
        raise ValueError(
            f"it would unpack to {unpacked / 1e6:,.0f} MB, over {_MOST_PACKING} times its size; if "
            "you compressed it, zip its files again with no compression"
        )


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy would take the memory that an array claims to need before it had read any."""
    with archive.open(name) as member:
        major, _ = np.lib.format.read_magic(member)
        formats = np.lib.format
        read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        shape, _, dtype = read(member)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is shorter than it says")
        member.seek(0)
        return np.load(member, allow_pickle=False)
