"""Initial fits in pure JAX, so that a whole study stays on the device."""

import abc
from collections.abc import Collection
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support import array_module
from ...flow import Sample, bounded, in_turn
from ...nuisance import AbstractLearners, Predictions, Task
from ...tables import Subjects


class AbstractLearner(eqx.Module):
    """An initial fit for one treatment, under `jit` and `vmap`. Subclass it and write `__call__`.

    Examples:
        >>> class Coin(kdpe.learners.AbstractLearner):
        ...     def __call__(self, sample, arms):
        ...         even = jnp.full((len(sample.weights), arms), 1 / arms)
        ...         return even, even
        >>> Coin()(sample, 2)[1].shape
        (60, 2)
    """

    # Whether rows of weight 0 are known to change nothing.
    _takes_padding: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, sample: Sample, arms: int
    ) -> tuple[Float[Array, "rows arms"], Float[Array, "rows arms"]]:
        """The outcome's mean and the propensity, each predicted without the row's own values."""

    def _in_mixed_precision(self) -> Self:
        return self


@final
class Exercise(eqx.Module):
    """A task, as arrays.

    Attributes:
        arms: Each record's, which is 0 if there is one level.
        target: A number, or each class's share but the first's. It is 0 where the weight is.
        weights: On the scale of counts.
        subjects: Each record's. Those of one subject are held out together.
        people: How many subjects the sample has.
        smooth: For each column, whether it has more than two values.
    """

    x: Float[Array, "records columns"]
    arms: Int[Array, " records"]
    target: Float[Array, "records outputs"]
    weights: Float[Array, " records"]
    subjects: Any
    people: Any
    classify: Bool[Array, ""]
    levels: int = eqx.field(static=True)
    smooth: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, people: Any, smooth: Collection[str]) -> "Exercise":
        """`smooth` names the columns that have more than two values."""
        assert task.names is not None
        is_known = ~jnp.isnan(task.target)
        shares = task.shares(array_module(is_known).where(is_known, task.target, 0))
        names = [column.name for column in task.names.covariates.columns if column.used]
        records = np.arange(len(task.target))
        return cls(
            x=jnp.asarray(task.x, float),
            arms=jnp.asarray(0 * records if task.arms is None else task.arms, int),
            target=jnp.asarray(shares[:, 1:] if task.classes else shares, float),
            weights=is_known * task.weights,
            subjects=records if task.subjects is None else task.subjects,
            people=people,
            classify=jnp.asarray(task.classes > 0),
            levels=task.levels,
            smooth=tuple(name in smooth for name in names) or (False,),
        )


class AbstractTaskLearner(AbstractLearner):
    """One that can learn any design's tasks."""

    _takes_padding: ClassVar[bool] = True
    # The least probability that it predicts.
    _margin: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def _held_out(self, exercise: Exercise) -> Float[Array, "records levels outputs"]:
        """Each record's predictions at each level, made without its subject."""

    def _padded(self, exercise: Exercise) -> Exercise:
        """Exercises of one shape share a compiled loop."""
        return exercise

    def _predictions(
        self, learners: AbstractLearners, data: Subjects, smooth: Collection[str]
    ) -> Predictions:
        """As `learners.predict`, with this in place of each of their libraries."""
        tasks = learners.tasks(data)

        def learned(outputs: list[Array]) -> dict[str, Any]:
            pairs = zip(tasks.items(), outputs, strict=False)
            return {name: self._by_class(task, values) for (name, task), values in pairs}

        def exercise(name: str, outputs: list[Array]) -> Exercise:
            task = learners.completed(name, tasks[name], data, learned(outputs))
            return self._padded(Exercise.of(task, data.count, smooth))

        outputs = in_turn(self._held_out, [lambda done, k=k: exercise(k, done) for k in tasks])
        return learners.finished(data, tasks, learned(outputs), data.weights, warnings=[])

    def _by_class(self, task: Task, outputs: Array) -> Float[Array, "records levels classes"]:
        outputs = outputs[:, : task.levels]
        if not task.classes:
            return outputs
        first = 1 - outputs.sum(axis=-1, keepdims=True)
        return bounded(jnp.concatenate([first, outputs], axis=-1), self._margin)


def standardised(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Also each column's centre and scale. A constant column becomes 0."""
    weights = weights / weights.sum()
    centre = (weights @ values)[None]
    variance = (weights @ (values - centre) ** 2)[None]
    varies = variance > 1e-24 * centre**2
    scale = jnp.sqrt(jnp.where(varies, variance, 1))
    return varies * (values - centre) / scale, centre, scale
