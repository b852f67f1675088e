"""One sample of a simulation study: its initial fit on the host, then its estimates in pure JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...estimation import Answer
from ...flow import FeatureBlocks, SolveOptions
from ...inference import Curves, Estimand, KernelWeights, run_flows
from ...tables import Columns
from ._comparators import COMPARATORS, Read
from ._errors import debiased, entry_errors, increment_errors
from ._follow_up import FollowUp
from ._grid import follow_up_of
from ._learners import Learners
from ._read import read_data
from ._start import Start, hazard_regressions, start_of


class Replicate(NamedTuple):
    """Arrays whose shapes depend on the number of people alone, so that a batch can be stacked.

    Its methods give each estimand's value, standard error and convergence.
    """

    follow: FollowUp
    rates: Array | np.ndarray
    propensity: Array | np.ndarray
    follow_up: Array | np.ndarray
    events: Array | np.ndarray

    @classmethod
    def learned(
        cls, table: pd.DataFrame, causes: int, learners: Learners, rng: np.random.Generator
    ) -> "Replicate":
        """The columns are covariates, a, time and event. A cause may have had no events."""
        roles = {"treatment": "a", "time": "time", "event": "event"}
        data = read_data(Columns(table), roles, None, censored=0)
        labels = tuple(range(1, causes + 1))
        data = dataclasses.replace(data, event=table["event"].to_numpy(), causes=labels)
        fit = learners.predict(data, rng)
        follow = follow_up_of(data, data.rows)
        return cls(follow, fit["rates"], fit["propensity"], data.follow_up(), data.arm_events())

    def _start(self) -> Start:
        weights = jnp.full(len(self.propensity), 1 / len(self.propensity))
        fit = jnp.asarray(self.rates), jnp.asarray(self.propensity)
        return start_of(self.follow, weights, jnp.ones(()), *fit)

    def by_comparator(
        self, name: str, clip: float, estimands: Sequence[Estimand]
    ) -> tuple[Array, ...]:
        start = self._start()
        return self._each(estimands, lambda read: COMPARATORS[name](start, jnp.asarray(clip), read))

    def by_flow(
        self,
        features: FeatureBlocks,
        kernel: KernelWeights,
        options: SolveOptions,
        estimands: Sequence[Estimand],
    ) -> tuple[Array, ...]:
        start = self._start()
        names = [str(cause) for cause in range(self.follow.causes)]
        flows = run_flows(hazard_regressions(start, features, kernel, names), options)
        hazards = [fit.masses for fit in flows.fits.values()]
        end = debiased(start, start.weights, hazards)

        def answer(read: Read) -> Answer:
            value, slope = read(end.jumps)
            slope, in_shares, support = entry_errors(start, end.risks, slope)
            terms = increment_errors(start, flows, end, slope)[0] + in_shares
            return Answer(value, terms, support.allowance, flows.converged)

        return self._each(estimands, answer)

    def _each(
        self, estimands: Sequence[Estimand], method: Callable[[Read], Answer]
    ) -> tuple[Array, ...]:
        follow = self.follow
        labels = tuple(range(follow.arms)), tuple(range(1, follow.causes + 1))

        def reader(estimand: Estimand) -> Read:
            def value(jumps: Array) -> Array:
                curves = Curves(follow.times, jumps, self.follow_up, self.events, *labels)
                return jnp.asarray(estimand(curves), float).reshape(())

            return jax.value_and_grad(value)

        def one(index: Array) -> tuple[Array, ...]:
            found = method(lambda jumps: jax.lax.switch(index, list(map(reader, estimands)), jumps))
            se = jnp.linalg.norm(jnp.concatenate([found.contributions, found.allowance]))
            return found.value, se, jnp.asarray(found.converged)

        return jax.lax.map(one, jnp.arange(len(estimands)))
