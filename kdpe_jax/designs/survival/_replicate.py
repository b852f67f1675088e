"""One sample of a simulation study: its initial fit on the host, then its estimates in pure JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..._defaults import Defaults
from ...flow import SolveOptions
from ...inference import Curves, Estimand
from ...models import FollowUp, HazardModel, start_of
from ...problems import COMPARATORS, Kernel, Reader, Terms, estimate
from ...tables import Columns
from ._clock import Timing
from ._grid import follow_up_of
from ._learners import Learners
from ._read import read_data

# From an estimand to its value, the terms of its error, and whether it converged.
_Method = Callable[[Reader], tuple[Array, Terms, Any]]


class Replicate(NamedTuple):
    """Arrays whose shapes depend on the number of people alone, so that a batch can be stacked.

    Its methods give each estimand's value, standard error and convergence. `rates` are the
    learners', and `starts` has those that the flow starts from and then each rival's.
    """

    follow: FollowUp
    rates: Array | np.ndarray
    starts: Array | np.ndarray
    propensity: Array | np.ndarray
    follow_up: Array | np.ndarray
    events: Array | np.ndarray

    @classmethod
    def learned(
        cls, table: pd.DataFrame, causes: int, learners: Learners, rng: np.random.Generator
    ) -> "Replicate":
        """The columns are covariates, a, time and event. A cause may have had no events."""
        timing = Timing("time", ["event"], censored=0)
        _, data = read_data(Columns(table), {"treatment": "a"}, timing, covariates=None)
        labels = tuple(range(1, causes + 1))
        data = dataclasses.replace(data, event=table["event"].to_numpy(), causes=labels)
        predictions = learners.predict(data, rng)
        return cls(
            follow=follow_up_of(data, data.rows, Defaults()),
            rates=predictions["rates"],
            starts=np.array([one["rates"] for one in (predictions.start, *predictions.rivals)]),
            propensity=predictions["propensity"],
            follow_up=data.follow_up(),
            events=data.arm_events(),
        )

    def with_starts(self, count: int) -> "Replicate":
        """Padded with rivals that are the start itself, and so add nothing."""
        order = np.arange(count)
        return self._replace(starts=self.starts[np.where(order < len(self.starts), order, 0)])

    def _model(self, clip: float) -> HazardModel:
        weights = jnp.full(len(self.propensity), 1 / len(self.propensity))
        start = start_of(
            self.follow,
            weights,
            jnp.ones(()),
            jnp.asarray(self.rates),
            jnp.asarray(self.propensity),
        )
        names = tuple(map(str, range(self.follow.causes)))
        return HazardModel(
            start=start, clip=jnp.asarray(clip), names=names, defaults=self.follow.defaults
        )

    def by_comparator(
        self, name: str, clip: float, estimands: Sequence[Estimand]
    ) -> tuple[Array, ...]:
        model = self._model(clip)
        comparator = (COMPARATORS | model.other_comparators())[name]

        def method(read: Reader) -> tuple[Array, Terms, Any]:
            comparison = comparator(model, read)
            value, terms = comparison.answer(*read.at(comparison.summary), model.weights)
            return value, terms, comparison.converged

        return self._each(estimands, method)

    def by_flow(
        self, kernel: Kernel, options: SolveOptions, estimands: Sequence[Estimand]
    ) -> tuple[Array, ...]:
        estimation = estimate(self._model(clip=0.0).pose(kernel), options)

        def method(read: Reader) -> tuple[Array, Terms, Any]:
            value, gradient = read.at(estimation.summary)
            return value, estimation.influence(gradient), estimation.flows.converged

        return self._each(estimands, method)

    def _each(self, estimands: Sequence[Estimand], method: _Method) -> tuple[Array, ...]:
        """The estimands share one trace of the `method`."""
        follow = self.follow
        levels = tuple(range(follow.arms))
        causes = tuple(range(1, follow.causes + 1))

        def reader(estimand: Estimand) -> Callable[[Array], tuple[Array, Array]]:
            def value(jumps: Array) -> Array:
                curves = Curves(follow.times, jumps, self.follow_up, self.events, levels, causes)
                return jnp.asarray(estimand(curves), float).reshape(())

            return jax.value_and_grad(value)

        def one(index: Array) -> tuple[Array, ...]:
            readers = list(map(reader, estimands))
            value, terms, converged = method(Reader(lambda at: jax.lax.switch(index, readers, at)))
            se = jnp.linalg.norm(jnp.concatenate([terms.influence, terms.small_counts]))
            return value, se, jnp.asarray(converged)

        return jax.lax.map(one, jnp.arange(len(estimands)))
