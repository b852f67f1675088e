"""The treatment that each policy gives each person. Only its answers are kept, never its code."""

import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._support import BiasWarning, WarningText, as_level
from ...tables import (
    MOST_ARMS,
    as_numbers,
    first_row,
    read_labels,
    require_same_rows,
    require_within,
    tidy,
)
from ._layout import Layout, is_list, one_a_period

# A numeric treatment with more values than this is a dose.
_MOST_VALUES = 10


class Treatment(NamedTuple):
    """Of those at risk in one period: positions in `levels`, or doses if there are none."""

    column: pd.Series
    values: np.ndarray
    levels: tuple[Hashable, ...] | None


def no_treatment(people: int) -> Treatment:
    """In a period that has none, everyone has the same."""
    return Treatment(pd.Series(np.zeros(people)), np.zeros(people), levels=("none",))


def read_period_treatment(column: pd.Series, as_dose: bool) -> Treatment:
    tidied = tidy(column)
    if tidied.isna().any():
        remedy = "drop those rows" if as_dose else "say in censored= or event= why they left"
        raise ValueError(
            f"The treatment {column.name!r} is missing for {first_row(tidied.isna())}. Fill it in, "
            f"or {remedy}."
        )
    values = as_numbers(tidied) if as_dose or tidied.nunique() > 2 else None
    count = tidied.nunique()
    if as_dose and (values is None or count < 3):
        raise ValueError(
            f"The treatment {column.name!r} is not a dose, which is a number with at least three "
            "values. Use kdpe.fit, or for a policy kdpe.fit_longitudinal."
        )
    if values is not None and (as_dose or count > min(_MOST_VALUES, len(values) / 2)):
        # Whole numbers of a small or unsigned type would wrap round when shifted.
        return Treatment(pd.Series(values, name=column.name), values, levels=None)
    require_within(count, MOST_ARMS, f"levels of {column.name!r}", "Merge some of them.")
    codes, levels = read_labels(tidied, "treatment")
    if column.dtype.kind == "u":
        column = column.astype(int)
    return Treatment(column, codes.astype(float), levels)


def for_treated_periods(policies: Any, layout: Layout) -> Any:
    """A list with an entry for every period keeps those of the periods that have a treatment."""
    if not isinstance(policies, Mapping) or layout.treated == layout.whole:
        return policies
    kept = dict(policies)
    for name, policy in policies.items():
        if isinstance(policy, list | tuple) and len(policy) == len(layout.whole):
            kept[name] = []
            for t, rule in zip(layout.whole, policy, strict=True):
                if t in layout.treated:
                    kept[name].append(rule)
                elif rule is not None and rule != kept[name][-1]:
                    raise ValueError(
                        f"Policy {name!r} sets the treatment of period {layout.labels[t]}, which "
                        "has none. Put None there."
                    )
    return kept


def ordered_rules(policies: Any, periods: int, first: pd.Series) -> dict[Hashable, list[Any]]:
    """Each one's rule in each period, the reference's first. `first` is the first treatment."""
    if not isinstance(policies, Mapping) or not policies:
        raise TypeError(
            'policies must map names to policies, such as {"always": 1, "never": 0}; got '
            f"{policies!r}."
        )
    rules = {}
    for name, policy in policies.items():
        name = name.item() if isinstance(name, np.generic) else name
        if not isinstance(name, str | int | float):
            raise TypeError(f"A policy's name must be text or a number; got {name!r}.")
        rules[name] = [policy] * periods
        if is_list(policy):
            if isinstance(policy, pd.DataFrame) or (
                hasattr(policy, "shape") and policy.shape != (periods,)
            ):
                raise TypeError(
                    f"Policy {name!r} is an array. Give a level, a list with one a period, "
                    "or a function of the history and the treatment's column."
                )
            rules[name] = one_a_period(f"Policy {name!r}", policy, periods)
    levels = read_period_treatment(first, as_dose=False).levels or ()
    unordered = isinstance(tidy(first).dtype, pd.StringDtype)
    reference = _reference(rules, () if unordered else levels)
    return {reference: rules[reference]} | rules


def _reference(rules: dict[Hashable, list[Any]], levels: tuple[Hashable, ...]) -> Hashable:
    """The natural course, else the policy that always gives the lowest level, else the first."""

    def place(name: Hashable) -> float:
        first = rules[name][0]
        if callable(first) or any(callable(rule) or rule != first for rule in rules[name]):
            return np.inf
        if first is None:
            return -np.inf
        if (level := as_level(first, levels)) in levels:
            return levels.index(level)
        return float(first) if isinstance(first, numbers.Real) else np.inf

    return min(rules, key=place)


class Scene(NamedTuple):
    """What a policy may see of the people at risk in one period.

    Attributes:
        history: With the treatment that each would have received, under all its `names`.
        future: The study's other columns.
        forgotten: Those of the history that the learners do not see.
    """

    history: pd.DataFrame
    names: list[Hashable]
    treatment: Treatment
    future: set[Hashable]
    forgotten: list[Hashable]

    def assigned(self, name: Hashable, rule: Any, warnings: list[str]) -> np.ndarray:
        """People by the levels that they might have received, or by 1 for a dose."""
        values = self.treatment.values
        levels = self.treatment.levels
        if rule is None:
            if levels is None:
                return values[:, None]
            return np.tile(np.arange(len(levels)), (len(values), 1))
        if not callable(rule):
            return np.tile(self._coded(name, rule)[:, None], len(levels) if levels else 1)
        given = self._called(name, rule, self.history)
        # A second answer for the same history shows whether the rule is random.
        if levels is None:
            table = given[:, None]
            again = self._called(name, rule, self.history)
        else:
            table = self._by_level(name, rule)
            again = table[np.arange(len(values)), values.astype(int)]
        if np.any(differs := given != again):
            raise ValueError(
                f"Policy {name!r} gave two values of {self.names[0]!r} for the same history, for "
                f"{first_row(differs)}. It must treat each person by their own row alone. To "
                "randomise, add a column of random numbers to baseline and use that."
            )
        if self.forgotten and not self._does_without(name, rule, given):
            text = (
                f"Policy {name!r} reads periods that memory hides from the learners, so its "
                "estimate rests on the treatment's learner. Raise memory, or carry what it needs "
                "in a time-varying covariate."
            )
            warnings.append(WarningText(text, BiasWarning))
        return table

    def _by_level(self, name: Hashable, rule: Callable[..., Any]) -> np.ndarray:
        column = self.treatment.column
        values = self.treatment.values
        answers = []
        for example in np.unique(values, return_index=True)[1]:
            history = self.history.copy()
            for alias in self.names:
                history[alias] = column.iloc[np.full(len(values), example)].array
            answers.append(self._called(name, rule, history))
        return np.column_stack(answers)

    def _does_without(self, name: Hashable, rule: Callable[..., Any], given: np.ndarray) -> bool:
        try:
            return np.array_equal(
                self._called(name, rule, self.history.drop(columns=self.forgotten)), given
            )
        except ValueError:
            return False

    def _called(
        self, name: Hashable, rule: Callable[..., Any], history: pd.DataFrame
    ) -> np.ndarray:
        column = self.names[0]
        try:
            answer = rule(history.copy(), column)
        except Exception as error:  # A user's function may raise anything.
            wanted = [repr(c) for c in self.future if f"'{c}'" in str(error)]
            if isinstance(error, KeyError | AttributeError) and wanted:
                raise ValueError(
                    f"Policy {name!r} reads {wanted[0]} to set {column!r}, but a policy cannot see "
                    f"the future. Use only the history: {list(history)}."
                ) from error
            raise ValueError(
                f"Policy {name!r} failed to set {column!r}: {type(error).__name__}: {error}. It is "
                f"called with a table of the columns {list(history)}, and the name {column!r}."
            ) from error
        if answer is None or np.shape(answer) not in ((), (len(history),)):
            raise ValueError(
                f"Policy {name!r} must return one value of {column!r}, or one for each of the "
                f"{len(history):,} people in the table that it is given: those at risk. "
                "Return that column, and not the table."
            )
        require_same_rows(answer, history.index, f"The answer of policy {name!r}")
        return self._coded(name, answer)

    def _coded(self, name: Hashable, answer: Any) -> np.ndarray:
        levels = self.treatment.levels
        answer = np.asarray(answer, dtype=None if np.ndim(answer) else object)
        answer = np.broadcast_to(answer, len(self.treatment.values))
        if levels is None:
            doses = pd.Series(pd.to_numeric(answer, errors="coerce"))
            coded = doses.to_numpy(float, na_value=np.nan)
        else:
            codes, labels = pd.factorize(answer)
            coded = np.array([*(_place(label, levels) for label in labels), np.nan])[codes]
        if np.any(unknown := ~np.isfinite(coded)):
            known = "a finite number" if levels is None else f"one of its levels, {list(levels)}"
            raise ValueError(
                f"Policy {name!r} sets {self.names[0]!r} to {answer[unknown].tolist()[0]!r} for "
                f"{first_row(unknown)}. It must give {known}, as seen in that period."
            )
        return coded


def _place(label: Any, levels: tuple[Hashable, ...]) -> float:
    if (level := as_level(label, levels)) in levels:
        return levels.index(level)
    if isinstance(label, numbers.Real):  # A sum of decimals is only nearly a level.
        for place, level in enumerate(levels):
            if isinstance(level, int | float) and np.isclose(
                float(label), level, rtol=1e-6, atol=1e-12
            ):
                return place
    return np.nan
