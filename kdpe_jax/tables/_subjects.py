"""The subjects of a study, as checked arrays."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from .._support import array_module, as_level
from ._covariates import BY_MATCHING, IMPUTED, MANY_GAPS, Covariates
from ._labels import Labels
from ._originals import Originals
from ._survey import Survey

# With fewer rows a stratum, the strata do not help to impute.
_ROWS_A_STRATUM = 30

SubjectsT = TypeVar("SubjectsT", bound="Subjects")


class NotEstimable(ValueError):
    """These rows cannot give the answer, though other rows of the same table might."""


class Frame(NamedTuple):
    """Rows that a kernel gives features, each in one of several groups.

    A regression's records and queries are rows of one frame, which has features of its own.
    `subjects` holds each row's subject, unless the rows are the subjects. Rows that are not
    `present`, such as those of people who have left, do not shape the features. A frame that serves
    many tasks may hold its covariates' `matrix`, for them to share.
    """

    covariates: Covariates
    group: np.ndarray
    groups: int
    subjects: np.ndarray | None = None
    present: np.ndarray | bool = True
    matrix: np.ndarray | None = None

    def masses(self, weights: np.ndarray) -> np.ndarray:
        """Each row's, from the subjects' weights."""
        return (weights if self.subjects is None else weights[self.subjects]) * self.present


@dataclass(frozen=True, kw_only=True)
class Subjects:
    """What every study has, a row a subject. A design adds fields for its own columns.

    Fields are saved by name, so they must be arrays, `Covariates`, or of JSON's types.

    Attributes:
        roles: The name of the column in each role, such as "treatment" or "cluster".
        originals: The columns that may define a subgroup, as they were given.
        treatment: Each row's arm, as a position in `levels`.
        arm_role: The role of the column that gave the arms.
        structure: The properties that say what kind of study this is. A batched study cannot read
            them off its traced arrays, and takes them from a pilot sample.
        unsaved: Fields that hold code. A saved fit has None in them.
        clusters: Each row's cluster, numbered from 0.
        notes: What was done to the table.
        warnings: What the user should check.
        given_levels: The `levels` in the column's own order, if a reference was asked for.
        survey: How they were sampled, if that was stated.
        imputation: Which of several imputed tables this is, if it is one.
        imputed: If `imputations` filled its gaps, how many each of those covariates had.
        column_labels: What readers call the columns, as `Labels.described` gives it.
        people_order: If the table had several rows a person, how the subjects are ordered: by
            "appearance", or "sorted". None if that was not needed, or if the two are the same.
    """

    arm_role: ClassVar[str] = "treatment"
    structure: ClassVar[tuple[str, ...]] = ("design_effect",)
    unsaved: ClassVar[tuple[str, ...]] = ()
    roles: dict[str, str]
    covariates: Covariates
    originals: Originals
    treatment: np.ndarray
    levels: tuple[Hashable, ...]
    weights: np.ndarray
    clusters: np.ndarray | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    given_levels: tuple[Hashable, ...] | None = None
    people_order: str | None = None
    survey: Survey | None = None
    imputation: int | None = None
    imputed: dict[str, int] | None = None
    column_labels: dict[str, Any] | None = None

    @property
    def arm_name(self) -> str:
        return self.roles[self.arm_role]

    @property
    def cluster_name(self) -> str:
        return self.roles.get("cluster", "replicate_weights")

    @property
    def has_lost_outcomes(self) -> bool:
        """Whether any are taken as missing at random."""
        return not self.observed[self.weights > 0].all()

    @property
    def observed(self) -> np.ndarray:
        """Whose outcome is known."""
        return np.ones(self.rows, bool)

    @property
    def rare(self) -> np.ndarray:
        """Who has an event, which the folds should share evenly."""
        return np.zeros(self.rows, bool)

    def frames(self) -> dict[str, Frame]:
        """The sets of rows and columns that the regressions need features of."""
        return {"covariates": Frame(self.covariates, self.treatment, len(self.levels))}

    @property
    def kernel_columns(self) -> list[str]:
        """Every frame's covariates, each of which has a bandwidth."""
        frames = self.frames().values()
        return list(dict.fromkeys(name for frame in frames for name in frame.covariates.sources))

    def annotated(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Self:
        warnings = tuple(dict.fromkeys([*self.warnings, *warnings]))
        return dataclasses.replace(self, notes=(*self.notes, *notes), warnings=warnings)

    def with_reference(self, reference: Hashable) -> Self:
        """With this level first, if it is not None, and the others in their order."""
        if reference is None:
            return self
        order = reference_first(self.levels, reference, f"level of {self.arm_name!r}")
        return dataclasses.replace(
            self,
            treatment=np.argsort(order)[self.treatment],
            levels=tuple(self.levels[k] for k in order),
            given_levels=self.levels,
        )

    def by_level(self, values: np.ndarray | None) -> np.ndarray | None:
        """Columns in the order of the `given_levels`, in that of the `levels`."""
        if values is None or self.given_levels is None:
            return values
        return values[:, list(map(self.given_levels.index, self.levels))]

    def within(self, members: np.ndarray, name: str) -> Self:
        """With weight 0 outside a subgroup."""
        restricted = dataclasses.replace(self, weights=self.weights * members)
        require_every_arm(restricted, f" within the subgroup {name}")
        return restricted

    @property
    def baseline(self) -> Covariates:
        """All that was measured before the first treatment."""
        return self.covariates

    def without(self, names: Iterable[Hashable], argument: str) -> Self:
        """As if the covariates that an `argument` names had not been measured."""
        unwanted = self.covariates.named(names, argument)
        return dataclasses.replace(self, covariates=self.covariates.without(unwanted))

    def gaps(self) -> dict[str, pd.Series]:
        """The covariates that could be imputed, each with NaN where it is missing."""
        return self.covariates.gaps()

    def count_gaps(self, name: str) -> int:
        return int(self.baseline.missing(name).sum())

    def informants(self) -> list[np.ndarray]:
        """All else that imputes them, but for the arm. A design adds its outcomes, gaps and all."""
        columns = [*self.covariates.without(self.gaps()).matrix().T, np.log(self.weights + 1e-9)]
        if self.survey is not None and len(self.survey.sizes) <= self.rows // _ROWS_A_STRATUM:
            strata = self.survey.strata[self.survey.units]
            columns += [1.0 * (strata == stratum) for stratum in range(1, strata.max() + 1)]
        return columns

    def completed(self, donors: Mapping[str, np.ndarray]) -> Self:
        """Each row takes each of these covariates from its donor, who is itself if it has one."""
        columns = {
            name: column.iloc[donors[name]].reset_index(drop=True) if name in donors else column
            for name, column in self.originals.columns.items()
        }
        imputed = {name: self.count_gaps(name) for name in donors}
        counts = ", ".join(f"{name} ({count:,})" for name, count in imputed.items())
        notes = [text for text in self.notes if not text.startswith(IMPUTED)]
        notes.append(f"{IMPUTED} {BY_MATCHING}: {counts}.")
        return dataclasses.replace(
            self,
            covariates=self.covariates.completed(donors),
            originals=Originals(columns, self.originals.index),
            imputed=imputed,
            notes=tuple(notes),
            warnings=tuple(text for text in self.warnings if not text.startswith(MANY_GAPS)),
        )

    @property
    def column_names(self) -> set[str]:
        """All that a label could be of."""
        encoded = [one for one in vars(self).values() if isinstance(one, Covariates)]
        return {
            *self.roles.values(),
            *self.originals.columns,
            *(n for one in encoded for n in one.sources),
        }

    @property
    def own_labels(self) -> Labels:
        return Labels(self.column_labels or {})

    def labels_with(self, given: Labels) -> Labels:
        """Its own, and over them those `given`."""
        return self.own_labels.updated(given).distinct(self.column_names)

    def relabelled(self, labels: Labels) -> Self:
        """For readers. A design replaces the names and the levels in any fields of its own."""
        arm = self.roles.get(self.arm_role, "")
        encoded = {
            k: v.relabelled(labels) for k, v in vars(self).items() if isinstance(v, Covariates)
        }
        columns = {labels.name(name): column for name, column in self.originals.columns.items()}
        return dataclasses.replace(
            self,
            **encoded,
            roles={role: labels.name(name) for role, name in self.roles.items()},
            originals=Originals(columns, self.originals.index),
            levels=labels.levels(arm, self.levels),
            given_levels=self.given_levels and labels.levels(arm, self.given_levels),
            imputed=self.imputed and {labels.name(name): n for name, n in self.imputed.items()},
            notes=tuple(map(labels.in_sentence, self.notes)),
            warnings=tuple(map(labels.in_sentence, self.warnings)),
            column_labels=labels.renamed(),
        )

    def labelled_events(self, labels: Labels, events: Any) -> tuple[Hashable, ...] | None:
        """What the outcome's 0 and 1 stand for."""
        name = self.roles["outcome"]
        return labels.levels(name, events or (0, 1)) if labels.has_levels(name) else events

    def has_subjects_of(self, other: "Subjects") -> bool:
        """Whether another study is of the same rows, sampled alike."""
        pairs = [
            (self.treatment, other.treatment),
            (self.weights, other.weights),
            (self.units, other.units),
        ]
        indexes = self.originals.index, other.originals.index
        is_aligned = indexes[0] is None or indexes[1] is None or indexes[0].equals(indexes[1])
        surveys = {one.survey and one.survey.description for one in (self, other)}
        return is_aligned and len(surveys) == 1 and all(np.array_equal(*pair) for pair in pairs)

    @property
    def outcome_spread(self) -> float:
        """The standard deviation of its outcome, if it has one."""
        values = vars(self).get("outcome", vars(self).get("outcomes"))
        return 1.0 if values is None else float(np.nanstd(values[self.observed])) or 1.0

    def as_imputation(self, index: int) -> Self:
        return dataclasses.replace(self, imputation=index)

    @property
    def rows(self) -> int:
        return len(self.weights)

    @property
    def count(self) -> int:
        """The `rows`, less those that only pad a batch."""
        return self.rows

    @property
    def xp(self) -> Any:
        """NumPy, or in a batched study `jax.numpy`."""
        return array_module(self.weights)

    @property
    def units(self) -> np.ndarray:
        """The independent unit that each row belongs to."""
        return np.arange(self.rows) if self.clusters is None else self.clusters

    @property
    def mean_groups(self) -> np.ndarray:
        """Each row's, by its arm and by whether its outcome is known."""
        return 2 * self.treatment + self.observed

    @property
    def unit_count(self) -> int:
        return self.units_among(self.weights > 0)

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """By `values`, then by the covariates. Draws that go by these ignore the rows' order."""
        is_number = [column.kind == "number" for column in self.covariates.columns]
        return np.argsort(np.lexsort((self.covariates.values[:, is_number].sum(axis=1), values)))

    def arm_rows(self) -> list[int]:
        """How many rows have an observed outcome in each arm."""
        usable = self.observed & (self.weights > 0)
        return np.bincount(self.treatment[usable], minlength=len(self.levels)).tolist()

    def arm_units(self) -> list[int]:
        """How many independent units have an observed outcome in each arm."""
        usable = self.observed & (self.weights > 0)
        arms = range(len(self.levels))
        return [self.units_among(usable & (self.treatment == arm)) for arm in arms]

    def units_among(self, rows: np.ndarray) -> int:
        return int(
            np.count_nonzero(rows if self.clusters is None else np.bincount(self.clusters[rows]))
        )

    @property
    def design_effect(self) -> float:
        """That of the study's own outcome, which a design names by overriding this."""
        return 1.0

    def design_effect_of(self, outcome: np.ndarray) -> float:
        """By how much clusters inflate the variance of an arm's mean outcome, and at least 1.

        A subgroup whose outcomes do not vary takes the whole table's.
        """
        if self.clusters is None:
            return 1.0
        for rows in (self.observed & (self.weights > 0), self.observed):
            arm = self.treatment[rows]
            y = outcome[rows]
            residual = y - np.bincount(arm, y)[arm] / np.bincount(arm)[arm]
            sums = np.bincount(self.clusters[rows] * len(self.levels) + arm, residual)
            if residual @ residual > 1e-20 * (y @ y):
                return max(float(sums @ sums / (residual @ residual)), 1.0)
        return 1.0

    def effective_units(self, arm: int) -> float:
        """Kish's count of an arm's units, which is small if a few hold most of the weight."""
        sums = np.bincount(self.units, self.weights * self.observed * (self.treatment == arm))
        return float(sums.sum() ** 2 / (sums @ sums))


def reference_first(levels: Sequence[Hashable], reference: Any, what: str) -> np.ndarray:
    """The positions of the `levels`, with that of the `reference` moved to the front."""
    if np.ndim(reference) or (level := as_level(reference, levels)) not in levels:
        raise ValueError(
            f"reference={reference!r} is not a {what}. Use one of {list(levels)}, or leave it out."
        )
    return np.argsort(np.arange(len(levels)) != levels.index(level), kind="stable")


def require_every_arm(data: Subjects, where: str = "") -> None:
    """Each arm needs two independent outcomes: one to learn from while the other is held out."""
    for level, count in zip(data.levels, data.arm_units(), strict=True):
        if count < 2:
            unit = "row" if data.clusters is None else f"cluster of {data.cluster_name!r}"
            weighed = " of weight above 0" * (not where and not data.weights.all())
            remedy = (
                "Merge it with another level or drop its rows; for a continuous treatment use "
                "kdpe.fit_dose."
            )
            raise NotEstimable(
                f"Level {level!r} of the {data.arm_role} {data.arm_name!r} has an observed outcome "
                f"in {count} {unit}{weighed}{where}, and needs at least 2. "
                + (remedy if len(data.levels) > 2 else "Check the column, or use more rows.")
            )
