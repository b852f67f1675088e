"""A repeat whose estimands are all functions of a few numbers, such as some means.

Their errors are found once, and an estimand's are its gradient times those.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..inference import Estimand, Flows, is_built_in
from ..tables import SubjectsT
from ._repeat import AbstractRepeat, Evaluation, differentiating


class Numbers(NamedTuple):
    """The numbers, with each subject's part of their errors and their scores."""

    value: np.ndarray
    contributions: np.ndarray
    scores: np.ndarray


def slopes_at(
    estimand: Estimand, view: Callable[[Any], Any], numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An estimand's value at the `view` of these numbers, and its gradient as entries by them."""

    def both(numbers: Array) -> tuple[Array, Array]:
        value = jnp.asarray(estimand(view(numbers)), float)
        return value.reshape(-1), value

    with differentiating(estimand):
        slopes, value = jax.jacfwd(both, has_aux=True)(jax.device_put(numbers))
    return np.asarray(value), np.asarray(slopes)


class AbstractNumbersRepeat(AbstractRepeat[SubjectsT]):
    """Its `view` is read on the host, and so cannot be traced."""

    @abc.abstractmethod
    def numbers_of(self, flows: Flows) -> Numbers: ...

    @abc.abstractmethod
    def view_at(self, numbers: Any) -> Any: ...

    @abc.abstractmethod
    def allowance(self) -> np.ndarray:
        """Numbers by further independent terms of their errors."""

    @functools.cached_property
    def numbers(self) -> Numbers:
        return self.numbers_of(self.flows())

    def value(self, estimand: Estimand) -> Array:
        return jnp.asarray(estimand(self.seen), float)

    def slopes(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """A report asks for each several times. A user's own function may change between calls."""
        if not is_built_in(estimand):
            return slopes_at(estimand, self.view_at, self.numbers.value)
        if estimand not in self._slopes:
            self._slopes[estimand] = slopes_at(estimand, self.view_at, self.numbers.value)
        return self._slopes[estimand]

    @functools.cached_property
    def _slopes(self) -> dict[Estimand, tuple[np.ndarray, np.ndarray]]:
        return {}

    def evaluate(self, estimand: Estimand) -> Evaluation:
        return self.along(*self.slopes(estimand))

    def along(self, value: np.ndarray, slopes: np.ndarray) -> Evaluation:
        return Evaluation(
            value=value,
            contributions=slopes @ self.numbers.contributions,
            scores=slopes @ self.numbers.scores,
            allowance=slopes @ self.allowance(),
            converged=self.flows().all_converged(),
        )

    def rerun_contributions(self, estimand: Estimand, detail: int) -> np.ndarray:
        return self.slopes(estimand)[1] @ self._rerun.contributions

    @functools.cached_property
    def _rerun(self) -> Numbers:
        return self.numbers_of(self._run(0, self.flows().solutions, "rerun"))
