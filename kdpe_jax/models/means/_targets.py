"""What a design of means writes down: its regressions, and the targets that are read from them.

Every array has an entry a subject, whether or not they are a record. One of *blocks* has a first
axis too: the subjects as they were observed, and then as each block of queries has them, such as
under a policy's treatment. Where the two are the same, one row will do.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np

from ..._defaults import Defaults
from ..._support import array_module
from ...inference import gram_inverse


def as_blocks(values: Any) -> Any:
    return values if values.ndim > 1 else array_module(values).stack([values, values])


class TwoPointSupport(NamedTuple):
    """The two nodes that carry a regression's means, and its dispersion."""

    nodes: np.ndarray
    dispersion: float = 1.0

    @classmethod
    def of(
        cls,
        two_values: tuple[float, float] | None,
        *,
        seen: np.ndarray,
        outcome: np.ndarray,
        fitted: np.ndarray,
        weights: np.ndarray,
        predictions: np.ndarray,
        defaults: Defaults,
    ) -> Self:
        """An outcome's own `two_values`, or else two nodes far outside all `predictions`.

        Between nodes so far apart a tilt moves every mean alike, as it would a normal law's. The
        dispersion gives that law the variance of the residuals, `outcome` less `fitted`, of the
        subjects who were `seen`.
        """
        if two_values:
            return cls(np.array(two_values))
        xp = array_module(seen, outcome, fitted, weights, predictions)
        low = xp.minimum(xp.min(outcome, where=seen, initial=np.inf), predictions.min())
        high = xp.maximum(xp.max(outcome, where=seen, initial=-np.inf), predictions.max())
        span = xp.where(high > low, high - low, 1.0)
        # A subgroup may hold none of those subjects.
        weights = xp.where((weights * seen).any(), weights * seen, seen)
        variance = xp.average(xp.where(seen, (outcome - fitted) / span, 0) ** 2, weights=weights)
        variance = xp.maximum(variance, defaults.least_residual_spread**2)
        nodes = (low + high) / 2 + defaults.support_width * span * np.array([-1, 1])
        return cls(nodes, defaults.support_width**2 / variance)

    def masses(self, means: np.ndarray) -> np.ndarray:
        """With a last axis for the two nodes."""
        upper = (means - self.nodes[0]) / (self.nodes[1] - self.nodes[0])
        return array_module(upper).stack([1 - upper, upper], axis=-1)


class Spanned(NamedTuple):
    """A weight that a regression's clever covariates should span.

    Attributes:
        weights: In blocks. It is 0 for the subjects whom it leaves out.
        queried: The subjects at whom the regression is read under it.
        is_shift: Whether it is a ratio of two densities, which may be near 1 throughout.
        has_constant: Whether the subjects whom it includes also get a constant.
        is_signed: Whether it may be of either sign. It then enters as it is, and leaves nobody out.
    """

    weights: np.ndarray
    queried: np.ndarray
    is_shift: bool = False
    has_constant: bool = True
    is_signed: bool = False


@final
class MeanRegression(eqx.Module):
    """E[response | a frame's columns], among its records.

    Attributes:
        predicts: A name for the response. Regressions that share one are parts of one regression,
            such as its arms.
        frame: One of the data's frames. The subjects are its first rows.
        records: Whom it is fitted on.
        initial: The learner's predictions, in blocks.
        observed: The response, less `shares` times the mean of any `source` regression.
        two_values: Those that the response lies between, if it is the probability of one of them.
        carries: Whether it starts from its source's correction, as `flow.Carry` describes.
        per_outcome: How much of each subject's outcome is in `observed`. Default: all of it, unless
            there is a source.
        query_rows: The frame's rows that are its queries, block after block. Default: all.
        spanned: Default: each target's Riesz representer.
        support: Default: one of its own.
        is_own_sample: Whether it flows as it would if its records were all of the subjects.
            Otherwise one whose records are a small share of them would stop early.
    """

    predicts: str = eqx.field(static=True)
    frame: str = eqx.field(static=True)
    records: np.ndarray
    initial: np.ndarray = eqx.field(converter=as_blocks)
    observed: np.ndarray
    two_values: tuple[float, float] | None = eqx.field(static=True)
    source: str | None = eqx.field(static=True, default=None)
    shares: np.ndarray | float = 1.0
    carries: bool = eqx.field(static=True, default=False)
    per_outcome: np.ndarray | float | None = None
    query_rows: np.ndarray | None = None
    spanned: tuple[Spanned, ...] | None = None
    support: TwoPointSupport | None = None
    is_own_sample: bool = eqx.field(static=True, default=False)

    def response(self, means: Mapping[str, np.ndarray]) -> np.ndarray:
        """Given these `means` of the regressions, in blocks."""
        if self.source is None:
            return self.observed
        return self.observed + self.shares * means[self.source][1]

    @property
    def outcome_shares(self) -> np.ndarray:
        shares = 1.0 * (self.source is None) if self.per_outcome is None else self.per_outcome
        return self.records * shares


class Numbers(NamedTuple):
    """Some targets' values, and the terms of their influence function as numbers by subjects.

    Attributes:
        covariates: Each subject's part of the error, were the regressions known.
        residuals: Their weighted residuals, which sum to the one-step correction.
    """

    value: Any
    covariates: Any
    residuals: Any

    @classmethod
    def joined(cls, several: list["Numbers"]) -> Self:
        xp = array_module(several)
        return cls(*(xp.concatenate(parts) for parts in zip(*several, strict=True)))


@final
class Target(eqx.Module):
    """The mean of a regression over its queries, or its least-squares coefficients on a basis.

    Attributes:
        riesz: For that regression and then its line of sources, what an inverse-probability
            estimator of the mean would multiply each residual by. With none, the target is known.
        offset: Added to the mean.
        known: By subject: added to the regression at each of their queries.
        total: The mean of the weight that it gives the outcomes, were that known exactly.
        is_crossed: Whether it reads a source at other subjects than that one's own records.
        basis: Blocks by subjects by terms. None is a constant, which gives the mean.
        emphasis: Blocks by subjects: the weights of that least squares, if they are not all 1.
        loadings: The emphasised basis over its Gram matrix at the queries. The model fills in these
            and the basis.
    """

    riesz: Mapping[str, np.ndarray] = eqx.field(converter=OrderedDict)
    offset: float = 0.0
    known: Any = None
    total: float = 1.0
    is_crossed: bool = eqx.field(static=True, default=False)
    basis: Any = None
    emphasis: Any = None
    loadings: Any = None

    def completed(self, weights: np.ndarray) -> "Target":
        """Under these `weights` of the subjects, which sum to 1."""
        if self.basis is None:
            constant = np.broadcast_to(1.0, (2, len(weights), 1))
            return dataclasses.replace(self, basis=constant, loadings=constant)
        loadings = self.emphasised @ gram_inverse(self.gram(weights))
        return dataclasses.replace(self, loadings=loadings)

    @property
    def emphasised(self) -> Any:
        return self.basis if self.emphasis is None else self.basis * self.emphasis[..., None]

    @property
    def regression(self) -> str | None:
        """The one that it is read from."""
        return next(iter(self.riesz), None)

    @property
    def size(self) -> int:
        return self.basis.shape[-1]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        weighted = self.emphasised[1:] * weights[None, :, None]
        return array_module(weighted).einsum("bij,bik->jk", weighted, self.basis[1:]) / len(
            weighted
        )

    def read(self, weights: Any, means: Any) -> tuple[Any, Any]:
        """Its numbers, and what each subject's own `means` at the queries would add to them.

        With b the basis and G its Gram matrix, the numbers are beta = G^-1 E[b m], and a subject
        adds G^-1 b (m - b . beta), averaged over the blocks.
        """
        xp = array_module(self, weights, means)
        if self.known is not None:
            means = means + self.known[None]
        loadings = self.loadings[1:] / len(means)
        value = xp.einsum("bij,bi->j", loadings, weights[None] * means)
        deviations = xp.einsum("bij,bi->ji", loadings, means - self.basis[1:] @ value)
        return value + self.offset, deviations

    def numbers(self, weights: Any, means: Any, residuals: Mapping[str, Any]) -> Numbers:
        """From the `means` at its queries, and each regression's weighted `residuals`."""
        value, deviations = self.read(weights, means)
        total: Any = sum(
            (riesz * residuals[name] for name, riesz in self.riesz.items()), 0 * weights
        )
        return Numbers(value, weights[None] * deviations, self.loadings[0].T * total[None])
