"""A `Problem`: all that the estimator knows of a study. It is a pytree of arrays.

A model's *summary* is the arrays that all of its estimands are functions of: a density, some
survival curves or a few means. Every `gradient` below is that of one number in the summary. Arrays
by subject may be padded, with weight 0.
"""

import abc
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._defaults import Defaults
from ..flow import Regression, Rows
from ..inference import Flows, Laws
from ._bound import Stage
from ._kernel import Kernel


class Terms(NamedTuple):
    """The parts of one number's error. With a first axis, of several numbers'.

    Attributes:
        covariates: By subject: from the draw of their covariates.
        regressions: By subject: from their residuals.
        small_counts: Further independent terms, for events that might have been seen.
        scores: By subject: their part of a score that the flows should have solved.
        diagnostics: What else this family of model can tell of the number's support in the data.
        unsettled: Under poor overlap, how far it moves from each rival start.
    """

    covariates: Any
    regressions: Any
    small_counts: Any
    scores: Any = None
    diagnostics: Any = None
    unsettled: Any = None

    @property
    def independent(self) -> Any:
        """All of the terms that belong to no subject."""
        if self.unsettled is None:
            return self.small_counts
        return np.concatenate([self.small_counts, self.unsettled], axis=-1)

    @property
    def influence(self) -> Any:
        """Each subject's influence value, times their share of the weight."""
        return self.covariates + self.regressions

    def centred(self, weights: Any) -> Self:
        """For one number: less what a sample's mean of the influence values would remove."""
        return self._replace(
            covariates=self.covariates - weights * self.covariates.sum(),
            regressions=self.regressions - weights * self.regressions.sum(),
        )

    def unpadded(self, subjects: int) -> Self:
        return self._replace(
            covariates=self.covariates[..., :subjects],
            regressions=self.regressions[..., :subjects],
            scores=None if self.scores is None else self.scores[..., :subjects],
        )

    @classmethod
    def stacked(cls, entries: Iterable["Terms"]) -> Self:
        """On the host. One entry is not copied."""

        def stack(*parts: Any) -> np.ndarray:
            return np.stack(parts) if parts[1:] else np.asarray(parts[0])[None]

        return jax.tree.map(stack, *map(jax.device_get, entries))


class End(NamedTuple):
    """A model at the end of its flows.

    Attributes:
        state: The fit, as the model's `efficient` takes it.
        shared: What the errors of all estimands have in common.
    """

    summary: PyTree
    state: PyTree
    shared: PyTree


class Conditional(NamedTuple):
    """A linear estimand as a mean over the subjects: the sum of `masses` times `effects`.

    Attributes:
        influence: Takes a loading for each subject, and gives the regressions' part of the error of
            the sum of masses times loadings times effects. It also takes the covariates' part.
        supports: For each mean that is compared, the subjects whose outcomes it rests on, if they
            may be fewer than an arm's.
    """

    masses: np.ndarray
    effects: np.ndarray
    influence: Callable[[np.ndarray, np.ndarray], np.ndarray]
    supports: Sequence[np.ndarray] = ()


class AbstractModel(eqx.Module):
    """An initial fit, with the probabilities of observing it, and the way to read it.

    There are three families, by the outcome: a density on a grid, hazards, and means. A design
    picks one, and adds no arithmetic of its own.
    """

    defaults: eqx.AbstractVar[Defaults]

    @property
    @abc.abstractmethod
    def weights(self) -> Any:
        """The subjects', which sum to 1."""

    @abc.abstractmethod
    def pose(self, kernel: Kernel) -> "Problem":
        """The regressions to flow, with their clever covariates."""

    # The flow's estimate.

    @abc.abstractmethod
    def summary(self, laws: Laws) -> PyTree:
        """Under these laws of the regressions."""

    @abc.abstractmethod
    def at_end(self, flows: Flows) -> End: ...

    @abc.abstractmethod
    def influence(self, flows: Flows, end: End, gradient: PyTree) -> Terms:
        """By the flows' own weights."""

    def influences(self, flows: Flows, end: End, gradients: Iterable[PyTree]) -> Terms:
        """Of several numbers, on the host."""
        return Terms.stacked(self.influence(flows, end, gradient) for gradient in gradients)

    def unspanned(self, end: End, gradients: Iterable[PyTree]) -> np.ndarray | None:
        """A basis for `Problem.interacted`, with which the clever covariates would span these
        numbers' Riesz representers. None if they do already, as where the summary is of targets.
        """
        return None

    # The classical estimators. A `state` is a fit of all the regressions, and `read` is a `Reader`.

    @abc.abstractmethod
    def initial_state(self) -> PyTree: ...

    @abc.abstractmethod
    def plug_in(self, state: PyTree | None = None) -> PyTree:
        """The summary at a state, or by default at the learners' predictions."""

    @abc.abstractmethod
    def efficient(self, state: PyTree, gradient: PyTree) -> Terms:
        """By the efficient influence function phi. The terms sum to P_n phi."""

    @abc.abstractmethod
    def one_step(self, read: Any) -> PyTree | None:
        """The summary plus its own P_n phi, or None if the estimand's is to be added instead."""

    @abc.abstractmethod
    def targeted(self, read: Any) -> tuple[PyTree, Any]:
        """The state that TMLE's fluctuation ends at, and whether it converged."""

    def other_comparators(self) -> dict[str, Any]:
        return {}

    # Linear estimands.

    @abc.abstractmethod
    def stages(
        self, gradient: PyTree, *, among: int | None = None, flows: Flows | None = None
    ) -> list[Stage]:
        """What bounds the bias from a confounder. The population is `among` an arm, or everyone.

        Any `flows` of this model may serve as a check on the learned weights.
        """

    def regressions_for(self, gradient: PyTree) -> Collection[str] | None:
        """Those that a number depends on, or None for all."""
        return None

    def conditional(self, flows: Flows, gradient: PyTree) -> Conditional:
        raise NotImplementedError(f"{type(self).__name__} has no conditional effects of its own.")


@final
class Problem(eqx.Module):
    """The nuisance regressions, sources first, and the model that they belong to.

    Attributes:
        frames: For each regression in turn, the frame that its kernel is on. A record's row in that
            frame is its subject's.
    """

    model: AbstractModel
    regressions: Mapping[str, Regression] = eqx.field(converter=OrderedDict)
    frames: tuple[str, ...] = eqx.field(static=True)

    def restricted(self, names: Collection[str] | None) -> "Problem":
        """With only these regressions, which must include their sources."""
        frames = dict(zip(self.regressions, self.frames, strict=True))
        kept = {name: one for name, one in self.regressions.items() if not names or name in names}
        return Problem(self.model, kept, tuple(frames[name] for name in kept))

    def interacted(self, basis: np.ndarray) -> "Problem":
        """With each clever covariate times each function in `basis`, which is subjects by terms.

        If alpha is the Riesz representer of a mean effect, b(X) alpha is that of the mean of b(X)
        times the effect. So the flows then solve the scores of the effect's projection on them.
        """

        def widened(rows: Rows, subjects: Any) -> Rows:
            if rows.features.clever is None:
                return rows
            clever = np.asarray(rows.features.clever)
            subjects = np.arange(len(clever)) if subjects is None else np.asarray(subjects)
            terms = basis[np.minimum(subjects, len(basis) - 1)]
            products = (clever[..., None] * terms[:, None, None]).reshape(*clever.shape[:2], -1)
            features = dataclasses.replace(
                rows.features,
                clever=jax.device_put(products),
                fixed=rows.features.fixed * basis.shape[1],
                parts=None,
            )
            return rows._replace(features=features)

        regressions = {
            name: dataclasses.replace(
                one,
                records=widened(one.records, one.subjects),
                queries=one.queries and widened(one.queries, one.query_subjects),
            )
            for name, one in self.regressions.items()
        }
        return Problem(self.model, regressions, self.frames)
