"""What every design's result can do, and its saved form."""

from ._armed import ArmedResult
from ._earlier_formats import EarlierRelease
from ._entry import fitted
from ._joint import JointFit
from ._joint_report import JointReport
from ._load import load
from ._pool import pool
from ._result import Result
