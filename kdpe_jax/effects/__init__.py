"""Whom to treat, in any design: the effect as a function of covariates, and rules to treat by."""

from ._cate import ConditionalEffect, conditional_effect
from ._policy import Policy, learned_policy
from ._saved import is_saved_here, read_saved
from ._scores import Question
from ._section import require_own, write_section
