"""What a solve returns."""

from typing import TYPE_CHECKING, NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._density import Density

# The flow of a regression that is part of no density ends with None.
if TYPE_CHECKING:
    _Final = Density
else:
    _Final = Density | None


class RESULTS(eqx.Enumeration):
    """How a flow ended. `RESULTS[result]` is the message.

    Examples:
        >>> flow.RESULTS[flow.solve(problem).result]
        'The stopping rule was met.'
    """

    converged = "The stopping rule was met."
    already_converged = "The initial fit already met the stopping rule."
    max_steps_reached = (
        "The solver ran out of steps before the stopping rule was met. Raise `max_steps` or "
        "loosen the rule."
    )
    max_time_reached = (
        "The flow reached its last time before the stopping rule was met. Raise `max_time` or "
        "loosen the rule."
    )
    not_finite = (
        "The flow became infinite or NaN. Check the inputs for such values, and that the kernel "
        "is positive definite; with a fixed step, take a smaller one."
    )


class Trace(NamedTuple):
    """The start and every accepted step. Slots past the end hold NaN."""

    time: Float[Array, " slots"]
    score: Float[Array, " slots"]
    log_likelihood: Float[Array, " slots"]
    coefficients: Float[Array, "slots groups features"]


@final
class Solution(eqx.Module):
    """The end of a flow.

    Attributes:
        density: The final density.
        coefficients: Its coordinates; `flow.density(coefficients)` is `density`.
        time: When the flow stopped.
        score: P_n D there.
        result: A member of `RESULTS`.
        steps: The solver's steps, rejected ones included.
        trace: Time, score, log-likelihood gained and coefficients along the way.
        fired: Which of `rules` were met at the end.
        rules: The names of the stopping rules joined by `|`.

    Examples:
        >>> end = flow.solve(problem)
        >>> end.rule, bool(end.trace.score[0] > end.score)
        ('ScoreBelow', True)
    """

    density: _Final
    coefficients: Float[Array, "groups features"]
    time: Float[Array, ""]
    score: Float[Array, ""]
    result: RESULTS
    steps: Int[Array, ""]
    trace: Trace
    fired: Bool[Array, " rules"]
    rules: tuple[str, ...] = eqx.field(static=True)

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return (self.result == RESULTS.converged) | (self.result == RESULTS.already_converged)

    @property
    def rule(self) -> str | None:
        """The name of the first rule that fired. Under `jit` or `vmap`, read `fired`."""
        fired = zip(self.rules, np.asarray(self.fired), strict=True)
        return next((name for name, met in fired if met), None)


def has_converged(solution: Solution) -> bool:
    """`converged` for one finished flow, with nothing to compile."""
    return RESULTS[solution.result] in (
        RESULTS[RESULTS.converged],
        RESULTS[RESULTS.already_converged],
    )
