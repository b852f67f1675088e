"""A design with several records a subject: the hazard of an event in each of a few periods."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd

from kdpe_jax.estimation import (
    AbstractRepeat,
    Design,
    Options,
    Wording,
    chance_link,
    each_subject,
    run_design,
)
from kdpe_jax.nuisance import AbstractLearners
from kdpe_jax.results import Result
from kdpe_jax.tables import Columns, Covariates, Frame, Subjects, encode, read_subjects

PERIODS = 4


@dataclass(frozen=True, kw_only=True)
class Study(Subjects):
    """Both fields have a row for every subject and period. `events` is NaN once not at risk."""

    periods: Covariates
    events: np.ndarray

    def frames(self):
        who = np.arange(self.rows).repeat(PERIODS)
        return {"periods": Frame(self.periods, self.treatment[who], 2, who)}


@dataclass(frozen=True)
class Learners(AbstractLearners[Study]):
    hazard_learner: object = None

    def tasks(self, data):
        by = "arm", data.frames()["periods"].group, data.levels
        return {
            "hazard": self.task(
                data, "hazard_learner", "events", data.events, 2, by=by, frame="periods"
            )
        }


def risk_differences(risks):
    return risks[:, 1] - risks[:, 0]


class Repeat(AbstractRepeat[Study]):
    name = "hazards"
    data_type = Study
    learners_type = Learners

    def regressions(self, predictions, weights, detail):
        probabilities = predictions["hazard"][..., 1]
        return {"hazard": chance_link(self, "periods", probabilities, self.data.events, weights)}

    def view(self, laws):
        """The risk by period and arm."""
        hazards = each_subject(laws.mean("hazard"), self.data.rows, PERIODS)
        return jnp.tensordot(laws.weights, 1 - jnp.cumprod(1 - hazards, axis=1), axes=1)

    def default_estimands(self):
        return [risk_differences]

    def wording(self):
        return Wording("Risks by period", [])


class HazardFit(Result[Repeat]):
    _repeat_type = Repeat


def fit_hazards(table, learner, **options):
    """The columns are a treatment `a`, a covariate `x`, a last period `t` and an event `d`."""
    columns = Columns(table)
    subjects = read_subjects(columns, {"treatment": "a"}, ["x"])
    long = table.loc[table.index.repeat(PERIODS)].reset_index(drop=True)
    period = pd.Series(long.index % PERIODS, name="period")
    events = np.where(period <= long["t"], long["d"] * (period == long["t"]), np.nan)
    periods = encode({"x": long["x"], "period": period}, len(long), [], [])
    data = Study(**vars(subjects), periods=periods, events=events)
    return HazardFit(
        *run_design(Design(Repeat), columns, data, Learners(learner), Options(**options))
    )
