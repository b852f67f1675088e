"""A nuisance regression: one conditional law, where it is fitted, and where it is evaluated."""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from ._blocks import FeatureBlocks
from ._density import Density, log_mass
from ._sample import Sample


class Rows(NamedTuple):
    """Values of a regression's predictors, with its initial law there in every group."""

    features: FeatureBlocks
    masses: Float[Array, "rows groups nodes"]


class Carry(NamedTuple):
    """How a regression starts from its source's correction, as far as its predictors show that.

    Otherwise each regression that shares the source would have to find it again in its own
    records, and what they missed would not cancel in their contrast. Both regressions have one
    group, a query a subject, and two nodes equally far apart.

    Attributes:
        basis: What the source's tilt is projected on.
        solver: From its mean products with the basis, to the coefficients of the tilt here.
        start: The source's initial masses.
    """

    basis: Float[Array, "queries terms"]
    solver: Float[Array, "terms terms"]
    start: Float[Array, "queries 1 2"]

    def log_odds(self, masses: Array, weights: Array) -> Float[Array, " queries"]:
        """What to add to this regression's, given the source's final `masses`.

        With B the basis and d the change in the source's log odds, it is B solver P_n(B d).
        """
        tilt = (log_mass(masses) - log_mass(self.start))[:, 0]
        return self.basis @ (self.solver @ (weights * (tilt[:, 1] - tilt[:, 0]) @ self.basis))


@final
class Source(eqx.Module):
    """Where a sequential regression gets its response: from another one's debiased means.

    Attributes:
        regression: That regression's name. It must flow before this one.
        queries: For each record, one of that regression's queries.
        shares: How much of the mean in each of its groups the record takes. A policy that sets
            the treatment has a 1 in one group, and a record whose outcome is settled has none.
    """

    regression: str = eqx.field(static=True)
    queries: Int[Array, " records"]
    shares: Float[Array, "records groups"]
    carry: Carry | None = None

    def response(self, masses: Array, values: Array) -> Float[Array, "records 1"]:
        return (self.shares * (masses @ values)[self.queries]).sum(axis=1, keepdims=True)


class AbstractView(eqx.Module):
    """The whole density that a regression belongs to, for stopping rules that look at it."""

    initial: eqx.AbstractVar[Density]
    sample: eqx.AbstractVar[Sample]

    @abc.abstractmethod
    def density(self, masses: Array) -> Density:
        """`initial`, with the regression's masses replaced."""


@final
class Regression(eqx.Module):
    """The law of one variable given its predictors, as masses on nodes.

    Discrete predictors pick a group, which has its own coefficients. The others enter the flow
    through the features. The flow is driven by the records, and moves the law at the queries.

    Attributes:
        values: The variable at each node.
        nodes: Its features there, whose means the flow corrects: usually the values themselves.
        records: Where the variable was observed.
        group: Each record's group.
        response: Each record's observed features. Its `sources` add to them.
        at_risk: Whether each record counts.
        subject_weights: The weights of the study's subjects, which sum to 1.
        subjects: Each record's subject, or None if each subject is one record. Padding has
            one that does not exist.
        queries: Where estimands and other regressions need the law, or None if at the records.
            Their features must come from the same map as the records'.
        query_subjects: Each query's subject, or None if each subject is one query.
        dispersion: The law's variance over the one that the flow should go by, as in a
            quasi-likelihood. With it, two distant nodes flow as a normal law would.
        exposure: If given, the law is a hazard. Its nodes are spans of time, its masses each
            one's probability of an event, and this is how much of each a record was at risk for.
            The response is the features of the span in which the event came, or 0.
    """

    values: Float[Array, " nodes"]
    nodes: Float[Array, "nodes response"]
    records: Rows
    group: Int[Array, " records"]
    response: Float[Array, "records response"]
    at_risk: Bool[Array, " records"]
    subject_weights: Float[Array, " subjects"]
    subjects: Int[Array, " records"] | None = None
    queries: Rows | None = None
    query_subjects: Int[Array, " queries"] | None = None
    sources: tuple[Source, ...] = ()
    view: AbstractView | None = None
    dispersion: Float[Array, ""] | float = 1.0
    exposure: Float[Array, "records nodes"] | None = None

    @property
    def carrier(self) -> Source | None:
        """Any source whose correction it starts from."""
        return next((source for source in self.sources if source.carry is not None), None)

    @property
    def queried(self) -> Rows:
        return self.records if self.queries is None else self.queries

    @property
    def weights(self) -> Float[Array, " records"]:
        """A record has its subject's weight, so the flow's means are over subjects."""
        if self.subjects is None:
            return self.subject_weights
        return self.subject_weights.at[self.subjects].get(mode="fill", fill_value=0)

    def by_subject(self, terms: Float[Array, " records"]) -> Float[Array, " subjects"]:
        if self.subjects is None:
            return terms
        return jax.ops.segment_sum(terms, self.subjects, len(self.subject_weights))

    def queries_by_subject(self, terms: Float[Array, " queries"]) -> Float[Array, " subjects"]:
        if self.query_subjects is None:
            return terms
        return jax.ops.segment_sum(terms, self.query_subjects, len(self.subject_weights))
