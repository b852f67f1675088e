"""What every design's result can do, and its saved form."""

from ._result import Result, load
