"""A plasmode: real covariates, and a treatment and an outcome drawn from models of the real ones.

The treatment is drawn anew too. Were it kept with its row, each row would be in one arm only, and
weighting would look biased for want of overlap (Shaw et al., 2025).
"""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._support import announce
from ...designs import point
from ...flow import Density, Sample
from ...inference import Estimand, is_odds_ratio, label, mismatch, needs_shape
from ...tables import Columns, read_outcomes
from ..kinds import POINT, Kind
from ._process import AbstractProcess, Drawer, Outline, Truth, by_label, used_names
from ._rows import draw_replicates


class _Population(eqx.Module):
    """The table's rows, with their laws. A binary outcome has no `residuals`."""

    covariates: Any
    propensity: Any
    means: Any
    residuals: Any

    def drawn(self, key: PRNGKeyArray, n: int) -> tuple[Array, Array, Array]:
        """Rows, arms and outcomes."""
        for_row, for_arm, for_outcome = jax.random.uniform(key, (n, 3)).T
        row = (for_row * len(self.means)).astype(int)
        arm = (for_arm[:, None] > jnp.cumsum(self.propensity[row], axis=1)[:, :-1]).sum(axis=1)
        mean = self.means[row, arm]
        if self.residuals is None:
            return row, arm, 1.0 * (for_outcome < mean)
        return row, arm, mean + self.residuals[(for_outcome * len(self.residuals)).astype(int)]

    def __call__(self, key: PRNGKeyArray, n: int) -> Sample:
        row, arm, outcome = self.drawn(key, n)
        return Sample(self.covariates[row], arm, outcome)


@final
class Plasmode(AbstractProcess):
    """A process like your own table, in which the truth is known.

    Its rows are drawn with replacement. The treatment is then drawn from its cross-fitted
    propensity, and the outcome from its mean, plus some row's residual if it is not binary. So it
    has the table's covariates and overlap, but no more of its confounding than the learners found.
    The outcome is never missing, and one of two labels becomes 0 and 1.

    Args:
        table: As in `kdpe.fit`, like `treatment`, `outcome`, `covariates`, the learners and `seed`.
        effect: The true ATE of each level against the first, which for text is the first in the
            alphabet: make the column categorical to choose. It is the same for everyone, or for a
            binary outcome the same in log odds. With None, the learned effects are kept.
        name: What to call it.

    Examples:
        >>> process = kdpe.dgps.Plasmode(table, treatment="a", outcome="y", effect=0.1, **glm)
        >>> round(process.truth(kdpe.ATE()), 6)
        0.1
    """

    def __init__(
        self,
        table: object,
        *,
        treatment: Hashable,
        outcome: Hashable,
        effect: float | None = None,
        covariates: Iterable[Hashable] | None = None,
        outcome_learner: object = None,
        treatment_learner: object = None,
        seed: int = 0,
        name: str = "Plasmode",
    ) -> None:
        if effect is not None and not (isinstance(effect, numbers.Real) and np.isfinite(effect)):
            raise ValueError(f"effect must be a number, or None; got {effect!r}.")
        columns = Columns(table)
        data = read_outcomes(columns, {"treatment": treatment, "outcome": outcome}, covariates)
        self._data = data = data.screened()
        announce(data.warnings)
        names = [name for name in columns.names if str(name) in data.covariates.sources]
        self._rows = pd.DataFrame({name: columns[name] for name in names}, range(data.rows))
        self.name = name
        self.roles = {"treatment": treatment, "outcome": outcome, "covariates": names}

        learners = point.Learners(outcome_learner, treatment_learner)
        fitted = learners.predict(data, np.random.default_rng(seed))
        residuals = data.outcome - fitted["outcome"][np.arange(data.rows), data.treatment]
        residuals = residuals[data.observed] - np.nanmean(residuals)
        # In-sample predictions could recall each row's own arm, and so spoil the overlap. Held-out
        # ones differ by fold, so rows that are alike share their mean.
        alike = np.unique(data.covariates.matrix(), axis=0, return_inverse=True)[1].ravel()
        means, propensity = (
            pd.DataFrame(values).groupby(alike).transform("mean").to_numpy()
            for values in (fitted.start["outcome"], fitted["propensity"])
        )
        if effect is not None:
            treated = _moved(means[:, 0], float(effect), data.binary)
            means = np.column_stack([means[:, 0], *[treated] * len(data.levels[1:])])
        self._population = _Population(
            covariates=data.covariates.matrix(),
            propensity=propensity,
            means=means,
            residuals=None if data.binary else residuals,
        )

    def __repr__(self) -> str:
        return f"<{self.name}: a plasmode on {self._data.rows:,} rows>"

    @property
    def _kind(self) -> Kind:
        return POINT

    @property
    def _drawer(self) -> Drawer:
        return self._population

    def _outline(self, n: int) -> Outline:
        return Outline(self._data.levels, used_names(self._data), self._data.binary)

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        with jax.enable_x64(True):
            draw = self._population.drawn
            drawn = draw_replicates(draw, n, np.asarray(seed), np.array([replicate]))
        row, arm, outcome = (np.asarray(part)[0] for part in drawn)
        table = self._rows.iloc[row].reset_index(drop=True)
        levels = pd.Series(self._data.levels)
        treatment: Any = levels.to_numpy()[arm]
        if not (pd.api.types.is_numeric_dtype(levels) and levels.is_monotonic_increasing):
            treatment = pd.Categorical(treatment, levels)  # It keeps the reference first.
        table[self.roles["treatment"]] = treatment
        table[self.roles["outcome"]] = outcome
        return table

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        outline = self._outline(0)
        estimands = estimands or by_label(outline.usual_estimands())
        for estimand in estimands.values():
            if reason := mismatch(estimand, over_time=False):
                raise ValueError(reason)
            needs_more = needs_shape(estimand, outline.is_binary) is not False
            if needs_more or (is_odds_ratio(estimand) and not outline.is_binary):
                raise ValueError(
                    f"{self.name} knows only its outcome's means, and so no true value of "
                    f"{label(estimand)}. Use a built-in contrast of means, such as kdpe.ATE()."
                )
        means = self._population.means
        nodes = np.array([0.0, 1.0] if outline.is_binary else [means.min() - 1, means.max() + 1])
        upper = (means - nodes[0]) / (nodes[1] - nodes[0])
        # A density may hold NumPy's arrays, though its annotations name only JAX's.
        law = Density(
            covariates=self._population.covariates,
            weights=cast(Array, np.full(len(means), 1 / len(means))),
            propensity=self._population.propensity,
            outcome=cast(Array, np.stack([1 - upper, upper], axis=-1)),
            outcome_nodes=cast(Array, nodes),
            names=outline.names,
            levels=outline.levels,
        )
        return Truth.at(law, estimands, outline.levels)


def _moved(means: np.ndarray, effect: float, is_binary: bool) -> np.ndarray:
    """Means whose average is higher by `effect`."""
    if not is_binary:
        return means + effect
    risk = means.mean()
    if not 1e-6 < risk + effect < 1 - 1e-6:
        raise ValueError(
            f"The outcome is binary, so effect is a difference in risk. The first level's risk is "
            f"{risk:.3g}: give an effect between {-risk:.3g} and {1 - risk:.3g}."
        )
    shift: Any = brentq(lambda s: expit(logit(means) + s).mean() - risk - effect, -50, 50)
    return expit(logit(means) + shift)
