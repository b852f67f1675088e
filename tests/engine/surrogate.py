"""A whole design: an outcome that is seen in only some, who were picked by an early surrogate.

E[Y(a)] is the outcome's mean given the surrogate and the covariates, among those seen in arm a,
regressed on the covariates in that arm, and averaged. The design writes its data, its learners, its
regressions and its words. It has no hook of its own.
"""

from dataclasses import dataclass

import numpy as np

import kdpe_jax as kdpe
from kdpe_jax.estimation import (
    AbstractOutcomeDesign,
    Options,
    Prepared,
    Wording,
    outcome_line,
    outcome_wording,
    study_lines,
)
from kdpe_jax.inference import ArmMeans
from kdpe_jax.models import MeanRegression, Target
from kdpe_jax.nuisance import AbstractOutcomeLearners, initial_propensity, outcome_means
from kdpe_jax.results import ArmedResult, fitted
from kdpe_jax.tables import Columns, Covariates, Frame, Outcomes, encode, read_outcomes


@dataclass(frozen=True, kw_only=True)
class Study(Outcomes):
    surrogate: Covariates

    def frames(self):
        one_group = np.zeros(self.rows, int)
        return {
            "covariates": Frame(self.covariates, one_group, 1),
            "surrogate": Frame(self.covariates.joined(self.surrogate), one_group, 1),
        }


@dataclass(frozen=True)
class Learners(AbstractOutcomeLearners[Study]):
    def tasks(self, data):
        by_arm = data.arm_name, data.treatment, data.levels
        blank = np.zeros(data.rows)
        return {
            "outcome": self.outcome_task(data, by_arm, frame="surrogate"),
            "nested": self.task(data, "outcome_learner", "its predictions", blank, 0, by=by_arm),
            "propensity": self.propensity_task(data),
        } | self.missingness_tasks(data, by_arm, frame="surrogate")

    def completed(self, name, task, data, learned):
        if name != "nested":
            return task
        return task._replace(target=learned["outcome"][np.arange(data.rows), data.treatment, -1])

    def arrays(self, data, learned, warnings):
        return {
            "outcome": outcome_means(data, learned["outcome"][..., -1], warnings),
            "nested": outcome_means(data, learned["nested"][..., -1], warnings),
            "propensity": initial_propensity(data, None, learned),
            "observed": learned["missingness"][..., 1],
        }


class SurrogateDesign(AbstractOutcomeDesign[Study]):
    name = "surrogate"
    data_type = Study
    learners_type = Learners

    def plan(self, predictions, clip):
        data = self.data
        regressions = {}
        targets = []
        for arm in range(len(data.levels)):
            outcome = f"outcome (arm {arm})"
            nested = f"nested (arm {arm})"
            regressions[outcome] = MeanRegression(
                predicts="outcome",
                frame="surrogate",
                records=(data.treatment == arm) & data.observed,
                initial=predictions["outcome"][:, arm],
                observed=np.nan_to_num(data.outcome),
                two_values=data.two_values,
            )
            regressions[nested] = MeanRegression(
                predicts="nested",
                frame="covariates",
                records=data.treatment == arm,
                initial=predictions["nested"][:, arm],
                observed=np.zeros(data.rows),
                two_values=data.two_values,
                source=outcome,
            )
            in_arm = 1 / predictions["propensity"][:, arm].clip(clip)
            seen = in_arm / predictions["observed"][:, arm].clip(clip)
            targets.append(Target({nested: in_arm, outcome: seen}))
        return regressions, targets

    def view(self, summary):
        return ArmMeans(self.data.levels, summary)

    def default_estimands(self, fit):
        return [kdpe.ATE(), *map(kdpe.ArmMean, self.data.levels)]

    def wording(self, fit):
        lines = study_lines(self.data, [outcome_line(self.data)])
        return Wording("An effect, by way of a surrogate", lines, **outcome_wording(self.data))


class SurrogateFit(ArmedResult[SurrogateDesign]):
    _design_type = SurrogateDesign


def fit_surrogate(
    table,
    *,
    treatment,
    surrogate,
    outcome,
    covariates=None,
    reference=None,
    weights=None,
    cluster=None,
    outcome_learner=None,
    treatment_learner=None,
    **options,
):
    options = Options(**options)
    learners = Learners(outcome_learner=outcome_learner, treatment_learner=treatment_learner)

    def read(columns, outcome):
        roles = {"treatment": treatment, "surrogate": surrogate, "outcome": outcome}
        roles |= {"weights": weights, "cluster": cluster} | options.roles
        base = read_outcomes(columns, roles, covariates).screened()
        encoded = encode({surrogate: columns[surrogate]}, columns.rows, [], [])
        data = Study(**vars(base), surrogate=encoded).with_reference(reference)
        return Prepared(columns, data, learners)

    return fitted(SurrogateFit, read, Columns(table), options, outcome=outcome)
