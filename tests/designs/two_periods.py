"""A whole design, kept small: a binary treatment at two times, and a binary outcome at the end.

It shows what a design must write. The mean under "always" or "never" comes from a sequential
regression: Y on both treatments and the history, then that prediction, at the policy's treatment,
on the first treatment and the baseline.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import kdpe_jax as kdpe
from kdpe_jax.estimation import (
    AbstractRepeat,
    Design,
    Options,
    Wording,
    chance_link,
    policy_density,
    run_design,
)
from kdpe_jax.nuisance import AbstractLearners
from kdpe_jax.results import Result
from kdpe_jax.tables import (
    Columns,
    Covariates,
    Frame,
    Subjects,
    encode,
    read_outcome,
    read_subjects,
    read_treatment,
)

POLICIES = ("never", "always")


@dataclass(frozen=True, kw_only=True)
class Study(Subjects):
    """`treatment` is the first one. `history` is all that came before the `second`."""

    history: Covariates
    second: np.ndarray
    outcome: np.ndarray

    def frames(self):
        return super().frames() | {"history": Frame(self.history, self.second, 2)}


@dataclass(frozen=True)
class Learners(AbstractLearners[Study]):
    outcome_learner: object = None
    treatment_learner: object = None

    def tasks(self, data):
        late = {"frame": "history"}
        both = (0, 1)
        first = ("first", data.treatment, both)
        second = ("second", data.second, both)
        return {
            "first": self.task(data, "treatment_learner", "the first", data.treatment * 1.0, 2),
            "second": self.task(
                data, "treatment_learner", "the second", data.second * 1.0, 2, **late
            ),
            "outcome": self.task(data, "outcome_learner", "Y", data.outcome, 2, by=second, **late),
        } | {p: self.task(data, "outcome_learner", p, data.outcome, 0, by=first) for p in POLICIES}

    def completed(self, name, task, data, learned):
        if name not in POLICIES:
            return task
        return task._replace(target=learned["outcome"][:, POLICIES.index(name), 1])

    def arrays(self, data, learned, warnings):
        probabilities = {name: learned[name][:, 0].clip(0.01) for name in ("first", "second")}
        return probabilities | {name: learned[name][..., -1] for name in ("outcome", *POLICIES)}


class Repeat(AbstractRepeat[Study]):
    name = "two periods"
    data_type = Study
    learners_type = Learners

    def regressions(self, predictions, weights, detail):
        data = self.data
        everyone = np.arange(self.data.rows)
        # Each regression's feature is the inverse chance of having followed the policy so far,
        # times the chance in a trial, which brings it to about 1.
        early = 0.5 / predictions["first"][..., None]
        late = np.eye(2)[data.treatment, :, None] * early * 0.5 / predictions["second"][..., None]
        last = predictions["outcome"], data.outcome, weights
        regressions = {"outcome": chance_link(self, "history", *last, learned=late)}
        for k, policy in enumerate(POLICIES):
            source = "outcome", everyone, np.eye(2)[np.full(data.rows, k)]
            first = predictions[policy], np.zeros(data.rows), weights
            regressions[policy] = chance_link(
                self, "covariates", *first, learned=early, source=source
            )
        return regressions

    def view(self, laws):
        means = jnp.stack([laws.mean(policy)[:, k] for k, policy in enumerate(POLICIES)], axis=1)
        return policy_density(means, laws.weights, POLICIES)

    def default_estimands(self):
        return [kdpe.ATE(), kdpe.RiskRatio(), *map(kdpe.ArmMean, POLICIES)]

    def wording(self):
        return Wording("Two treatments", [f"Rows used: {np.sum(self.data.weights > 0)}."])


class TwoPeriodFit(Result[Repeat]):
    _repeat_type = Repeat


def fit_two_periods(
    table, *, treatments, outcome, baseline, between, learners=(), cluster=None, **options
):
    options = Options(**options)
    columns = Columns(table)
    (first, second) = treatments
    roles = {"treatment": first, "second": second, "outcome": outcome, "cluster": cluster}
    subjects = read_subjects(columns, roles | options.roles, baseline)
    history = {name: columns[name] for name in [*baseline, first, *between]}
    data = Study(
        **vars(subjects),
        history=encode(history, columns.rows, [], []),
        second=read_treatment(columns[second], []).codes,
        outcome=read_outcome(columns[outcome])[0],
    )
    return TwoPeriodFit(*run_design(Design(Repeat), columns, data, Learners(*learners), options))
