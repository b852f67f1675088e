"""The model of any smooth function of regressions and means, expanded to first order.

With m the regressions' means at their queries, the parameter and each response are linear:

    parameter = P_n(offset + sum of loadings x m),        response = observed + sum of shares x m.

That is exact at the point of expansion, and so are its derivatives. Whoever made the expansion can
make it again where the flows end.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from ..._defaults import Defaults
from ...flow import Regression, Source
from ...inference import Flows, Laws, regression_terms, response_gradients
from ...problems import Conditional, End, Kernel, Problem, Reader, Stage
from ._fluctuation import fluctuated
from ._numbers import AbstractNumbersModel, in_masses, queried_means
from ._regressions import posed
from ._targets import MeanRegression, Numbers

_Means = Mapping[str, np.ndarray]


@final
class Expanded(eqx.Module):
    """One regression, with its place in the expansion.

    Attributes:
        regression: It has its own `spanned` and `support`, and no `source`.
        shares: For each regression that its response reads: that one's queries' blocks by subjects.
        loadings: The parameter's entries by its own queries' blocks by subjects.
        riesz: Entries by all of its blocks by subjects: the learned Riesz representers.
    """

    regression: MeanRegression
    shares: Mapping[str, np.ndarray]
    loadings: np.ndarray
    riesz: np.ndarray

    def response(self, means: _Means) -> np.ndarray:
        parts = ((shares * means[name][1:]).sum(axis=0) for name, shares in self.shares.items())
        return sum(parts, self.regression.observed)

    def residuals(self, means: _Means, name: str) -> np.ndarray:
        return self.regression.records * (self.response(means) - means[name][0])


@final
class ExpansionModel(AbstractNumbersModel):
    """Its summary is the parameter's entries, and `offset` is those by subjects."""

    parts: Mapping[str, Expanded] = eqx.field(converter=OrderedDict)
    offset: np.ndarray
    subject_weights: np.ndarray
    small_counts: np.ndarray
    defaults: Defaults = eqx.field(static=True)

    def pose(self, kernel: Kernel) -> Problem:
        regressions = {name: part.regression for name, part in self.parts.items()}
        flowing = posed(
            regressions,
            (),
            weights=self.weights,
            carried=None,
            kernel=kernel,
            defaults=self.defaults,
        )
        for name, part in self.parts.items():
            flowing[name] = _with_sources(flowing[name], part.shares)
        return Problem(self, flowing, tuple(one.frame for one in regressions.values()))

    def queried(self, laws: Laws) -> dict[str, Any]:
        """Each regression's means, as its queries' blocks by subjects."""
        return {k: queried_means(laws, k, *one.loadings.shape[1:]) for k, one in self.parts.items()}

    def _by_subject(self, queried: _Means) -> Any:
        """Entries by subjects. Its mean is the parameter."""
        terms = ((one.loadings * queried[k][None]).sum(axis=1) for k, one in self.parts.items())
        return sum(terms, self.offset)

    def _numbers(self, queried: _Means, residuals: _Means) -> Numbers:
        """The `residuals` are times the subjects' weights."""
        by_subject = self._by_subject(queried)
        value = by_subject @ self.weights
        weighted = sum(one.riesz[:, 0] * residuals[k][None] for k, one in self.parts.items())
        # Rounding must not give a constant an influence.
        varies = (by_subject != by_subject[:, :1]).any(axis=1, keepdims=True)
        deviations = varies * (by_subject - value[:, None])
        return Numbers(value, self.weights[None] * deviations, weighted)

    # The flow's estimate.

    def summary(self, laws: Laws) -> Any:
        return self._by_subject(self.queried(laws)) @ self.weights

    def at_end(self, flows: Flows) -> End:
        residuals = {name: self._final_residuals(fit) for name, fit in flows.fits.items()}
        numbers = self._numbers(self.queried(flows.laws), residuals)
        errors = [self._errors(flows, unit, 1.0) for unit in np.eye(len(self.offset))]
        return End(summary=numbers.value, state=numbers, shared=np.array(errors))

    def _errors(self, flows: Flows, mix: np.ndarray, counts: Any) -> np.ndarray:
        """What the regressions add to the error of a `mix` of the entries, in which each subject
        `counts` so many times.
        """
        terms = regression_terms(flows, self._in_masses(flows, mix, counts))
        return np.asarray(terms.influence)[: len(self.weights)]

    def _in_masses(self, flows: Flows, mix: np.ndarray, counts: Any) -> dict[str, jax.Array]:
        in_means = {k: np.tensordot(mix, one.loadings, 1) for k, one in self.parts.items()}
        return {
            name: in_masses(flows, name, loadings * self.weights * counts)
            for name, loadings in in_means.items()
            if loadings.any()
        }

    def in_responses(self, flows: Flows) -> dict[str, np.ndarray]:
        """For each response that is predicted, entries by subjects: their derivatives in it, by the
        flows' own representers.
        """
        found = {one.regression.predicts: np.zeros_like(self.offset) for one in self.parts.values()}
        for entry, unit in enumerate(np.eye(len(self.offset))):
            gradients = response_gradients(flows, self._in_masses(flows, unit, 1.0))
            for name, by_record in gradients.items():
                by_subject = self._by_own_subject(flows.fits[name], by_record)
                found[self.parts[name].regression.predicts][entry] += by_subject
        return found

    # The classical estimators.

    @property
    def initial_means(self) -> dict[str, np.ndarray]:
        return {name: part.regression.initial for name, part in self.parts.items()}

    def _state(self, means: _Means) -> Numbers:
        residuals = {k: self.weights * one.residuals(means, k) for k, one in self.parts.items()}
        return self._numbers({name: blocks[1:] for name, blocks in means.items()}, residuals)

    def initial_state(self) -> Numbers:
        return self._state(self.initial_means)

    def targeted(self, read: Reader) -> tuple[Numbers, bool]:
        """Each regression in turn, sources first, along the representers of the entries used."""
        used = read.at(self.plug_in())[1] != 0
        means = self.initial_means
        for name, part in self.parts.items():
            if part.riesz[used].any():
                means[name] = fluctuated(
                    part.regression.initial,
                    basis=np.moveaxis(part.riesz[used], 0, -1),
                    response=part.response(means),
                    weights=self.weights * part.regression.records,
                    two_values=part.regression.two_values,
                )
        return self._state(means), True

    # Linear estimands.

    def stages(
        self, gradient: np.ndarray, *, among: int | None = None, flows: Flows | None = None
    ) -> list[Stage]:
        means = self.initial_means
        riesz = {}
        residuals = {}
        for name, part in self.parts.items():
            own = part.regression.records * (gradient @ part.riesz[:, 0])
            predicts = part.regression.predicts
            riesz[predicts] = riesz.get(predicts, 0) + own
            counted = part.residuals(means, name) * (own != 0)
            residuals[predicts] = residuals.get(predicts, 0) + counted
        # A weight that is the same for everyone divides by no probability, so nothing confounds it.
        varying = [name for name, weight in riesz.items() if np.ptp(weight[self.weights > 0])]
        return [Stage(residuals[name] ** 2, riesz[name] ** 2) for name in varying]

    def conditional(self, flows: Flows, gradient: np.ndarray) -> Conditional:
        effects = gradient @ self._by_subject(self.queried(flows.laws))
        return Conditional(
            self.weights, effects, lambda counts, _: self._errors(flows, gradient, counts)
        )


def _with_sources(regression: Regression, shares: Mapping[str, np.ndarray]) -> Regression:
    """There is one for each block of a source's queries that the response reads."""
    is_record = np.asarray(regression.at_risk)
    subjects = np.where(is_record, np.asarray(regression.subjects), 0)
    sources = [
        Source(
            name,
            queries=jax.device_put(block * len(own) + subjects),
            shares=jax.device_put((is_record * own[subjects])[:, None]),
        )
        for name, by_block in shares.items()
        for block, own in enumerate(by_block)
    ]
    return dataclasses.replace(regression, sources=tuple(sources))
