"""What every design's result can do, and its saved form."""

from ._armed import ArmedResult
from ._earlier_formats import EarlierRelease
from ._result import Result, load
