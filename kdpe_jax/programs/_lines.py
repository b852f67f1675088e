"""Which line of a user's function something happened in, for a message."""

import linecache
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy

_PACKAGES = jax, np, pd, scipy
_LIBRARIES = str(Path(__file__).parents[1]), *(package.__path__[0] for package in _PACKAGES)


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"line {self.number}" + (f" ({text:.70})" if text else "")


def users_line(places: Iterable[tuple[str, int | None]]) -> Line:
    """The first of these files and lines that is in no library."""
    own = (Line(file, number or 0) for file, number in places if not file.startswith(_LIBRARIES))
    return next(own, Line("", 0))


def calling_line() -> Line:
    frames = traceback.walk_stack(sys._getframe())
    return users_line((frame.f_code.co_filename, number) for frame, number in frames)


def failing_line(error: BaseException) -> Line:
    frames = reversed(list(traceback.walk_tb(error.__traceback__)))
    return users_line((frame.f_code.co_filename, number) for frame, number in frames)
