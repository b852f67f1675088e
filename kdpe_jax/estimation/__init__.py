"""The engine: from any design's links to estimates with their errors."""

from ._bandwidth import TableKernel
from ._bootstrap import resample
from ._estimate import Estimate, wald_interval
from ._links import chance_link, each_subject, policy_density
from ._options import Options, refuse_both
from ._padding import pad
from ._pipeline import Design, RepeatT, Tuned, run_design
from ._pooling import Estimands, Null, as_list, failures, one_number, pooled_estimate
from ._repeat import AbstractRepeat, Evaluation, Wording, differentiating, unsolved_text
from ._runtime import computing
from ._settings import Recipe, Settings
from ._summary import summary_by, summary_table
from ._trace import trace_table
from ._variance import covariance_of, pool, sum_squares
