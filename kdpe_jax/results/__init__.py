"""What every design's result can do, and its saved form."""

from ._armed import ArmedResult
from ._plan_result import PlanResult
from ._result import Result, load
