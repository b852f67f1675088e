"""The model of hazards. Its summary is the jumps of each arm's curves, as arms by causes by times.

It has a regression a cause, with a record a person. A state is everyone's hazards.
"""

from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._defaults import Defaults
from ..._support import SMALL_ROWS, on_host
from ...inference import Flows, KernelWeights, Laws
from ...problems import (
    AbstractModel,
    Comparator,
    Conditional,
    End,
    Kernel,
    Problem,
    Reader,
    Stage,
    Terms,
    arm_stage,
    pad,
)
from ._comparators import (
    efficient_terms,
    full_data_residuals,
    one_step,
    targeted,
    unadjusted,
    weighted,
)
from ._debiased import Debiased, debiased, reweighted
from ._influence import conditional_effects, error_terms
from ._start import Start, hazard_regressions

# So many numbers are taken at once: half of a curve's usual times. More would need more memory.
_TOGETHER = 26


@final
class HazardModel(AbstractModel):
    """A study and its initial fit.

    Attributes:
        names: Of each cause's regression.
        clip: The least probability of being in an arm and still followed that the classical
            estimators divide by.
    """

    start: Start
    clip: Any
    names: tuple[str, ...] = eqx.field(static=True)
    defaults: Defaults = eqx.field(static=True)

    @property
    def weights(self) -> Array:
        return on_host(self.start.weights)

    def pose(self, kernel: Kernel) -> Problem:
        weights = kernel.weights or KernelWeights.of(self.defaults)
        regressions = hazard_regressions(self.start, kernel.features["covariates"], weights)
        named = dict(zip(self.names, regressions, strict=True))
        return Problem(self, named, ("covariates",) * len(named))

    def _debiased(self, laws: Laws) -> Debiased:
        return debiased(self.start, laws.weights, [laws.masses[name] for name in self.names])

    def summary(self, laws: Laws) -> Array:
        return self._debiased(laws).jumps

    def at_end(self, flows: Flows) -> End:
        end = self._debiased(flows.laws)
        return End(summary=end.jumps, state=end.hazards, shared=end)

    def influence(self, flows: Flows, end: End, gradient: Array) -> Terms:
        terms = error_terms(self.start, flows, end.shared, gradient[None])
        return jax.tree.map(lambda part: on_host(part)[0], terms)

    def influences(self, flows: Flows, end: End, gradients: Iterable[Array]) -> Terms:
        """On a large table, the numbers of a curve share their passes over the people."""
        listed = list(gradients)
        if len(self.start.weights) <= SMALL_ROWS or len(listed) < _TOGETHER // 4:
            return super().influences(flows, end, listed)
        found = []
        for first in range(0, len(listed), _TOGETHER):
            some = np.stack(listed[first : first + _TOGETHER])
            padded = np.pad(some, [(0, _TOGETHER - len(some))] + [(0, 0)] * 3)
            found.append(jax.device_get(error_terms(self.start, flows, end.shared, padded)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(listed)], *found)

    def initial_state(self) -> Array:
        return self.start.hazards

    def plug_in(self, state: Array | None = None) -> Array:
        return one_step(self.start, self.start.hazards if state is None else state, self.clip)[0]

    def efficient(self, state: Array, gradient: Array) -> Terms:
        return jax.tree.map(on_host, efficient_terms(self.start, state, self.clip, gradient))

    def one_step(self, read: Reader) -> Array:
        """The corrected curves may not be monotone."""
        return one_step(self.start, self.start.hazards, self.clip)[1]

    def targeted(self, read: Reader) -> tuple[Array, Array]:
        """For the estimand linearised at AIPW's curves."""
        return targeted(self.start, self.clip, read.at(self.one_step(read))[1])

    def other_comparators(self) -> dict[str, Comparator]:
        return {
            "ipw": lambda model, _: weighted(model.start, model.clip),
            "unadjusted": lambda model, _: unadjusted(model.start),
        }

    def stages(
        self, gradient: Array, *, among: int | None = None, flows: Flows | None = None
    ) -> list[Stage]:
        """A linear estimand is a sum of the arms' means of some function of the time and cause."""
        start = self.start
        stage = arm_stage(
            weights=np.asarray(start.weights),
            residuals=np.asarray(full_data_residuals(start, self.clip, gradient)),
            observed=np.eye(start.follow.arms)[np.asarray(start.follow.arm)],
            probability=np.maximum(np.asarray(start.propensity), self.clip),
            signs=np.asarray(np.any(np.asarray(gradient), axis=(1, 2)), float),
        )
        return [stage]

    def conditional(self, flows: Flows, gradient: Array) -> Conditional:
        end = self._debiased(flows.laws)

        def influence(loadings: np.ndarray, covariates: np.ndarray) -> np.ndarray:
            loaded = reweighted(end, jnp.asarray(pad(loadings)))
            given = pad(covariates, zeros=True)[:, None]
            terms = error_terms(self.start, flows, loaded, gradient[None], given)
            return np.asarray(terms.regressions)[0]

        effects = conditional_effects(self.start.follow, end, gradient)
        return Conditional(np.asarray(end.masses), np.asarray(effects), influence)
