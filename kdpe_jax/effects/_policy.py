"""A rule for whom to treat, and its value on rows that did not choose it."""

import dataclasses
import functools
import numbers
import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, cast, final

import numpy as np
import pandas as pd

from .._support import announce, position
from ..estimation import Estimate, some_names
from ..inference import (
    AbstractContrast,
    Estimand,
    is_of_harm,
    label,
    levels_among,
    measure_of,
    under_level,
)
from ..reporting import paragraphs, with_interval, wrapped
from ..tables import Encoding, NotEstimable
from ._costs import Costs
from ._model import learned
from ._rules import Chooser, Rule, Threshold
from ._sample import FOLDS, as_columns
from ._saved import saved, write_saved
from ._scores import Question, direction_text, origin_of, sign_of
from ._tree import ROUNDING
from ._value import Trials, Valued, valued


@final
@saved
@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """What `Fit.policy` returns. Print it for the rule and what it gains.

    The rule is learned from all rows. It is also learned five times more, each time without a fifth
    of them, and tried on that fifth. The `value` and the `gain` come from those trials.
    """

    _rule: Rule
    _encoding: Encoding
    _costs: Costs
    _levels: tuple[Hashable, ...]
    _words: list[str]
    _sign: int
    _origin: str
    _title: str
    _arms: np.ndarray
    _labels: pd.Index
    _leaves: dict[str, list[Any]]
    _valued: Valued

    @property
    def value(self) -> Estimate:
        """The mean outcome, risk or time if everyone followed the rule, worsened by any cost."""
        return self._valued.value

    @property
    def gain(self) -> Estimate:
        """How much better that is than the best of the `gains`' plain rules within the budget."""
        return self._valued.gain

    @property
    def by(self) -> list[str]:
        """The covariates that the rule was free to use."""
        return self._encoding.names

    @property
    def converged(self) -> bool:
        return self.value.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.value.warnings

    def gains(self) -> pd.DataFrame:
        """Over giving everyone each level, and over spending any budget at random."""
        found = self._valued.gains
        names = pd.Index([one.name for one in found], name="over")
        return pd.DataFrame(list(map(as_columns, found)), names)

    def rule(self) -> pd.DataFrame:
        """A row for each kind of person, with the `level` that they get and their `share` of all.

        `predicted` is their effect against the reference. It is a model's mean, and is not tested.
        """
        return pd.DataFrame(self._leaves).set_index("who")

    def predict(self, rows: Any = None) -> pd.Series:
        """The level that the rule gives each of these `rows`, or of the table's."""
        arms = self._arms
        labels = self._labels
        if rows is not None:
            x, labels, warnings = self._encoding.read(rows)
            announce(warnings)
            if isinstance(self._rule, Threshold):
                arms = self._rule(x, self._costs.in_new(rows))
            else:
                arms = self._rule(x)
        if not self.converged:
            announce(self.warnings)
        return pd.Series(pd.Index(self._levels).take(arms), labels, name="level")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `kdpe.load` reads. It holds no code."""
        write_saved(path, self)

    def _verdict(self) -> list[str]:
        if self.gain.ci[0] > 0:
            return []
        plain = self.gain.name.removeprefix("Gain over ")
        return [f"Held-out rows do not show that choosing by covariates beats {plain}."]

    @property
    def _gains(self) -> list[Estimate]:
        """But for that of a plain rule over itself."""
        return [one for one in self._valued.gains if one.se > 0]

    def _rule_lines(self) -> list[str]:
        words = dict(zip(self._levels, self._words, strict=True))
        lines = []
        for who, level, share in self.rule()[["level", "share"]].itertuples():
            percent = "under 1%" if share < 0.005 else f"{share:.0%}"
            lines.append(f"  {who}: give {words[level]} ({percent} of people)")
        return lines

    def __repr__(self) -> str:
        gains = [f"Gain over {one.name}: {with_interval(one)}." for one in self._gains]
        rest = paragraphs(self.value, [*gains, *self._verdict(), direction_text(self._sign)])
        return "\n".join([*map(wrapped, [f"{self._title}:", *self._rule_lines()]), rest])


def _title(chooser: Chooser, measure: str, cost: Any) -> str:
    kind = "A threshold on the effect predicted" if chooser.depth is None else "A tree"
    aim = "raise" if chooser.sign > 0 else "lower"
    parts = [f"{kind} from {some_names(chooser.encoding.names)}", f"to {aim} {measure}"]
    if chooser.costs.any():
        parts.append(
            f"at a cost of {cost:g}" if isinstance(cost, float) else f"at a cost of {cost}"
        )
    if chooser.budget is not None:
        parts.append(f"treating at most {100 * chooser.budget:g}%")
    return ", ".join(parts)


def learned_policy(
    question: Question,
    estimand: Estimand,
    *,
    depth: int | None,
    cost: Any,
    budget: float | None,
    better: str | None,
    level: float,
) -> Policy:
    """The arguments are those of `Fit.policy`. Call it inside `computing()`."""
    _require_options(depth, budget)
    sign = sign_of(better, is_of_harm(estimand))
    levels, means = _arms_of(question, estimand)
    costs = Costs.of(cost, levels, question.data)
    if depth is None and (unused := set(costs.names) - set(question.encoding.names)):
        raise ValueError(
            f"A threshold compares each person's effect with their own cost, so it would use "
            f"{min(unused)!r}. Add that to by, or use a tree."
        )
    scored = [question.scored(mean, [one], level) for one, mean in zip(levels, means, strict=True)]
    averages, scores = zip(*scored, strict=True)
    models = [
        learned(question, own.less(scores[0]), question.precision((levels[0], other))).model
        for other, own in zip(levels[1:], scores[1:], strict=True)
    ]

    sample = question.sample
    x = question.x
    shown_costs = costs.in_study(question.data)[:, question.rows]
    paid = shown_costs[:, question.counted]
    reference = sample.reference
    chooser = Chooser(
        encoding=question.encoding,
        x=x[reference],
        weights=sample.weights[reference] / sample.weights[reference].sum(),
        costs=paid[:, reference],
        sign=sign,
        depth=depth,
        budget=budget,
    )
    rule = chooser.choose(models)
    arms = rule(question.values, shown_costs)
    # The chooser's rows may be only some of the table's.
    allowed = budget or 1.0
    while (spent := sample.weights @ (arms[question.counted] > 0)) > (budget or 1) + ROUNDING:
        allowed *= 0.999 * (budget or 1) / spent
        rule = dataclasses.replace(chooser, budget=allowed).choose(models)
        arms = rule(question.values, shown_costs)

    # A rule that treats everyone alike owes nothing to the covariates, and is valued as it stands.
    held_out = arms[question.counted]
    by_fold = np.tile(held_out[reference], (FOLDS, 1))
    for fold in range(FOLDS if np.ptp(held_out) else 0):
        tried = chooser.choose([functools.partial(model.without, fold) for model in models])
        rows = sample.folds == fold
        held_out[rows] = tried(x[rows], paid[:, rows])
        by_fold[fold] = tried(chooser.x, chooser.costs)
    name = question.data.arm_name
    words = [one if isinstance(one, str) else f"{name} = {one}" for one in levels]
    trials = Trials(sample, held_out, by_fold)
    doubts = chooser.unspent(float(spent), models)
    return Policy(
        _rule=rule,
        _encoding=question.encoding,
        _costs=costs,
        _levels=levels,
        _words=words,
        _sign=sign,
        _origin=origin_of(question.data),
        _title=_title(chooser, measure_of(estimand), cost),
        _arms=arms,
        _labels=question.labels,
        _leaves=chooser.described(rule, models, levels),
        _valued=valued(
            trials, averages, scores, paid, levels=words, sign=sign, budget=budget, warnings=doubts
        ),
    )


def _require_options(depth: Any, budget: Any) -> None:
    is_whole = isinstance(depth, numbers.Integral) and not isinstance(depth, bool)
    if depth is not None and not (is_whole and depth in (1, 2, 3)):
        raise ValueError(f"depth must be 1, 2 or 3, or None for a threshold; got {depth!r}.")
    is_number = isinstance(budget, numbers.Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and 0 < cast(float, budget) <= 1):
        raise ValueError(
            "budget must be the greatest share of people to treat, above 0 and at most 1; got "
            f"{budget!r}."
        )


def _arms_of(question: Question, estimand: Estimand) -> tuple[tuple[Hashable, ...], list[Estimand]]:
    """The levels to choose among, the reference first, and each one's mean, risk or time."""
    first = question.repeats[0]
    is_difference = under_level(estimand, None) and not first.design.why_undefined(estimand, first)
    if not (is_difference and first.design.has_effects(estimand, first)):
        raise NotEstimable(
            f"A policy cannot be chosen for {label(estimand)} in this fit. It needs a difference "
            "between the levels' means, risks or mean times over everyone, such as kdpe.ATE(), "
            "RiskDifference, RMSTDifference or IntentionToTreat."
        )
    assert isinstance(estimand, AbstractContrast)
    levels = levels_among(estimand, first.view)
    if estimand.treated is not None or len(levels) < 2:
        levels = estimand.arms(first.view)[::-1]
    elif estimand.control is not None:
        control = levels[position(estimand.control, levels)]
        levels = control, *(one for one in levels if one != control)
    return levels, [under_level(estimand, level) or estimand for level in levels]
