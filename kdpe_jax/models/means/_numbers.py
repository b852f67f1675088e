"""What the models whose summary is a vector of numbers have in common."""

import abc
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._support import array_module, on_host, totals
from ...inference import Flows, Laws, RegressionFit
from ...problems import AbstractModel, End, Reader, Terms
from ._targets import Numbers


class AbstractNumbersModel(AbstractModel):
    """Its regressions are of means. Its state is `Numbers`, and its `End` shares their errors.

    Attributes:
        small_counts: Numbers by further independent terms of their errors.
    """

    subject_weights: eqx.AbstractVar[Any]
    small_counts: eqx.AbstractVar[Any]

    @property
    def weights(self) -> Any:
        return self.subject_weights

    def _final_residuals(self, fit: RegressionFit) -> Any:
        """Each subject's, times their weight and in the response's units."""
        return on_host(fit.scale) * self._by_own_subject(fit, fit.final_residuals)

    def _by_own_subject(self, fit: RegressionFit, by_record: Any) -> Any:
        subjects = on_host(fit.regression.subjects)
        return totals(subjects, on_host(by_record)[:, 0], len(self.weights))

    def influence(self, flows: Flows, end: End, gradient: Any) -> Terms:
        efficient = self.efficient(end.state, gradient)
        return efficient._replace(regressions=gradient @ end.shared, scores=efficient.influence)

    def influences(self, flows: Flows, end: End, gradients: Iterable[Any]) -> Terms:
        return self.influence(flows, end, np.array(list(gradients)))

    @abc.abstractmethod
    def initial_state(self) -> Numbers: ...

    def plug_in(self, state: Numbers | None = None) -> Any:
        return (state or self.initial_state()).value

    def efficient(self, state: Numbers, gradient: Any) -> Terms:
        return Terms(
            covariates=gradient @ state.covariates,
            regressions=gradient @ state.residuals,
            small_counts=gradient @ self.small_counts,
        )

    def one_step(self, read: Reader) -> Any:
        state = self.initial_state()
        return state.value + state.residuals.sum(axis=1)


def queried_means(laws: Laws, name: str, blocks: int, subjects: int) -> Any:
    """A regression's, as blocks by subjects."""
    masses = on_host(laws.masses[name])[: blocks * subjects, 0]
    return (masses @ on_host(laws.values[name])).reshape(blocks, subjects)


def in_masses(flows: Flows, name: str, in_means: Any) -> jax.Array:
    """A gradient in a regression's `queried_means`, as one in its masses."""
    regression = flows.fits[name].regression
    spare = len(regression.queried.masses) - in_means.size
    padded = array_module(in_means).pad(in_means.ravel(), (0, spare))
    return jax.device_put(padded[:, None, None] * on_host(regression.values)[None, None])
