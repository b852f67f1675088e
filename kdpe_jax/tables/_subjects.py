"""The subjects of a study, from a table and the roles of its columns."""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from .._support import array_module, as_level
from ._covariates import Covariates, encode, require_room
from ._frames import Columns
from ._originals import Originals
from ._roles import read_groups, read_sampling_weights, read_treatment
from ._values import Levels, as_categorical

# Columns that describe the design may also be covariates, and a cluster may also be a fold.
_DESIGN_ROLES = ("weights", "cluster", "propensity", "folds", "entry")
_SHARED = [{"a covariate", role} for role in _DESIGN_ROLES]
_SHARED += [{"cluster", "folds"}]
_PERSON = re.compile(r"(?i)(p|pat|patient|person|participant|u?subj(ect)?)?[ _.]?id|seqn")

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

    @property
    def arm_name(self) -> str:
        return self.roles[self.arm_role]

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


def read_subjects(
    table: Columns,
    roles: Mapping[str, Hashable],
    covariates: Iterable[Hashable] | None,
    arms: Levels | None = None,
) -> Subjects:
    """`roles` maps "treatment", and every other role that is not None, to its column.

    A design that reads the treatment itself gives the `arms` that the folds should share evenly.
    """
    roles = {k: name for k, name in roles.items() if name is not None or k not in _DESIGN_ROLES}
    names = covariate_names(table, roles, covariates)
    table.require_rows()
    notes: list[str] = []
    warnings: list[str] = []
    require_room(table.rows, len(names))
    others = [name for role, name in roles.items() if role in _DESIGN_ROLES]
    # In a condition, such a column would hide the index of the same name.
    indexes = ["index", *(() if table.index is None else table.index.names)]
    hiding = [name for name in indexes if name is not None and table.names.count(name) == 1]
    others += [name for name in hiding if name not in roles.values()]
    originals = {str(name): table[name] for name in [*names, *others]}
    given = {str(name): originals[str(name)] for name in names}
    if "cluster" in roles and (name := str(roles["cluster"])) in given:
        given[name] = as_categorical(given[name])  # Even if numbers name the clusters.
    treatment = arms or read_treatment(table[roles["treatment"]], warnings)
    weights = np.ones(table.rows)
    if "weights" in roles:
        weights = read_sampling_weights(table[roles["weights"]])
    if not weights.all():
        notes.append(f"{np.sum(weights == 0):,} rows have weight 0 and count for nothing.")
    if "cluster" not in roles:
        warnings += _repeated_people(table)
    encoded = encode(given, table.rows, notes, warnings)
    return Subjects(
        roles={role: str(name) for role, name in roles.items()},
        covariates=encoded,
        originals=Originals(originals, table.index),
        treatment=treatment.codes,
        levels=treatment.labels,
        weights=weights,
        clusters=read_groups(table[roles["cluster"]], "cluster") if "cluster" in roles else None,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _repeated_people(table: Columns) -> Iterator[str]:
    for name in table.names:
        if _PERSON.fullmatch(str(name)) and table.names.count(name) == 1:
            people = table[name].dropna()
            if 1 < (count := people.nunique()) < len(people):
                yield (
                    f"Column {name!r} seems to name {count:,} people, but their {len(people):,} "
                    "rows were taken as independent. Name it as the cluster or, if the rows are "
                    "of times, as the person. If it is something else, rename it."
                )


def as_names(given: Any) -> list[Hashable]:
    """One column's name, or any collection of them."""
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)  # A set's order changes from run to run.
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def covariate_names(
    table: Columns, roles: dict[str, Hashable], covariates: Iterable[Hashable] | str | None
) -> list[Hashable]:
    """By default, every column that has no role. No column may have two."""
    for role, name in roles.items():
        table.require(name, role)
    if covariates is None:
        covariates = [name for name in table.names if name not in [*roles.values(), *table.labels]]
    names = as_names(covariates)
    for name in names:
        table.require(name, "a covariate")
    names = list(dict.fromkeys(names))
    taken: dict[str, list[str]] = {}
    for role, name in [*roles.items(), *(("a covariate", name) for name in names)]:
        for other in taken.setdefault(str(name), []):
            if {role, other} not in _SHARED:
                raise ValueError(
                    f"Column {name!r} is given both as {other} and as {role}. Give it one of "
                    "those roles."
                )
        taken[str(name)].append(role)
    return names


def require_every_arm(data: Subjects, where: str = "") -> None:
    """Each arm needs two independent outcomes: one to learn from while the other is held out."""
    for level, count in zip(data.levels, data.arm_units(), strict=True):
        if count < 2:
            unit = "row" if data.clusters is None else f"cluster of {data.roles['cluster']!r}"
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
