"""A design's learners, cross-fitted on shared folds."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from .._support import IntervalWarning, WarningText, kish, one_blas_thread
from ..tables import Frame, Subjects, SubjectsT
from ._crossfit import CrossFit, Score, as_library, cross_fit
from ._estimators import is_frozen, takes_weights
from ._folds import deal
from ._shared import Shared, once
from ._super_learner import default_library, earlier_library, quick_library
from ._task import Estimator, Names, Task

# Without cross-fitting, residuals this far below the held-out ones shorten intervals by 8%.
_OPTIMISM = 0.85
# Cross-fits a task, and records its scores under a name.
Learn = Callable[[str, Task], np.ndarray]


@dataclass(frozen=True)
class Predictions:
    """One cross-fit: a design's arrays by name, with each task's scores and any warnings.

    Attributes:
        starts: Under poor overlap, the arrays that borrowing changes, and then those in which each
            rival differs from that start.
        folds: The one that each subject was held out in, if we cross-fitted them.
    """

    arrays: dict[str, np.ndarray]
    scores: dict[str, list[Score]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    starts: Sequence[dict[str, np.ndarray]] = ()
    folds: np.ndarray | None = None

    @functools.cached_property
    def _borrowed(self) -> "Predictions":
        return Predictions(self.arrays | self.starts[0])

    @property
    def start(self) -> "Predictions":
        """What the flows start from. The classical estimators take the learners' own arrays."""
        return self._borrowed if self.starts else self

    @property
    def rivals(self) -> list["Predictions"]:
        """Other starts that fit the data about as well."""
        return [Predictions(self.start.arrays | arrays) for arrays in self.starts[1:]]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def get(self, name: str) -> np.ndarray | None:
        return self.arrays.get(name)


class Learning(NamedTuple):
    """The tasks, their predictions, and the subjects' weights as an `Overlap` takes them."""

    tasks: dict[str, Task]
    learned: dict[str, np.ndarray]
    weights: np.ndarray


@dataclass(frozen=True)
class AbstractLearners(abc.ABC, Generic[SubjectsT]):
    """Where an initial fit comes from. A design adds a field for each argument that names a
    learner, with None for the default library.

    `folds` is their number, or each subject's fold in each repeat. `is_earlier` asks for release
    0.2's default libraries and for no borrowing, to go on with what that release began.
    `is_quick` asks for the quickest candidates of each default library.
    """

    folds: int | np.ndarray = field(default=5, kw_only=True)
    n_jobs: int | None = field(default=None, kw_only=True)
    is_earlier: bool = field(default=False, kw_only=True)
    is_quick: bool = field(default=False, kw_only=True)

    @abc.abstractmethod
    def tasks(self, data: SubjectsT) -> dict[str, Task]:
        """What is left to learn, in order. Each is named for the regression it serves."""

    def completed(
        self, name: str, task: Task, data: SubjectsT, learned: dict[str, np.ndarray]
    ) -> Task:
        """A task with whatever is made of earlier predictions, as a sequential regression's target.

        Those of the other folds came from learners that saw this one, a leak of second order.
        """
        return task

    def learned(
        self, data: SubjectsT, tasks: dict[str, Task], learn: Learn
    ) -> dict[str, np.ndarray]:
        """Each task's predictions. If only learning can tell what is to be learned, a design writes
        its own.
        """
        learned = {}
        for name, task in tasks.items():
            learned[name] = learn(name, self.completed(name, task, data, learned))
        return learned

    def arrays(
        self, data: SubjectsT, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        """What the regressions need, from each task's predictions as (records, arms, classes)."""
        return learned

    def starts(
        self, data: SubjectsT, arrays: dict[str, np.ndarray], learning: Learning
    ) -> list[dict[str, np.ndarray]]:
        """Those of `Predictions`, from borrowing for each regression that is predicted by arm."""
        return []

    def warnings(self, data: SubjectsT) -> Iterable[str]:
        """Warnings about these learners on this table, whatever they predict."""
        return ()

    @property
    def can_refit(self) -> bool:
        return True

    @property
    def are_default(self) -> bool:
        settings = "folds", "n_jobs", "is_earlier", "is_quick"
        given = (value for name, value in vars(self).items() if name not in settings)
        return all(value is None for value in given) and not isinstance(self.folds, np.ndarray)

    @property
    def fold_count(self) -> int:
        return int(self.folds.max() + 1 if isinstance(self.folds, np.ndarray) else self.folds)

    def task(
        self,
        data: SubjectsT,
        argument: str,
        subject: str,
        target: np.ndarray,
        classes: int,
        *,
        by: tuple[str, np.ndarray, tuple[Hashable, ...]] | None = None,
        frame: str | Frame = "covariates",
    ) -> Task:
        """A task for the learner in the field `argument`, on the rows of one `frame`.

        `by` is the name, codes and levels of a discrete input to predict at each level of.
        """
        rows = data.frames()[frame] if isinstance(frame, str) else frame
        covariates = rows.covariates
        subjects = rows.subjects
        given = data.originals.columns
        categoricals = frozenset(
            name for name, column in given.items() if isinstance(column.dtype, pd.CategoricalDtype)
        )
        arm, codes, levels = by or ("", None, (None,))
        records = slice(None) if subjects is None else subjects
        return Task(
            argument=argument,
            x=covariates.matrix() if rows.matrix is None else rows.matrix,
            target=target,
            classes=classes,
            arms=codes,
            levels=len(levels),
            weights=data.weights[records],
            copies=np.ones(len(target), int),
            subject=subject,
            learner=getattr(self, argument),
            names=Names(covariates, categoricals, arm, levels),
            clusters=subjects if data.clusters is None else data.clusters[records],
            subjects=subjects,
            is_response=argument == "outcome_learner",
        )

    def propensity_task(self, data: SubjectsT, argument: str = "treatment_learner") -> Task:
        name = repr(data.arm_name)
        target = data.treatment * 1.0
        return self.task(data, argument, name, target, classes=len(data.levels))

    def predict(
        self,
        data: SubjectsT,
        rng: np.random.Generator,
        *,
        repeat: int = 0,
        copies: np.ndarray | None = None,
        tick: Callable[[], object] = lambda: None,
        shared: Shared | None = None,
    ) -> Predictions:
        """One cross-fit. A bootstrap's `copies` of a subject stay in that subject's fold.

        Studies that have `shared` their work take the first one's folds, and learn a task once.
        """
        copies = np.ones(data.rows, int) if copies is None else copies
        tasks = self.tasks(data)
        refit = self.fold_count == 1
        warnings: list[str] = []
        scores = {}
        if not tasks:
            return self.finished(data, tasks, {}, data.weights * copies, warnings)
        if isinstance(self.folds, np.ndarray):
            fold = self.folds[repeat]
        else:
            usable = data.observed & (data.weights * copies > 0)
            own = deal(data, usable, 5 if refit else self.folds, rng)
            fold = once(shared, ("folds", repeat), lambda: own)
        seed = int(rng.integers(2**31))

        def learn(name: str, task: Task) -> np.ndarray:
            records = slice(None) if task.subjects is None else task.subjects
            task = task._replace(copies=copies[records])
            library = self._library(task)
            # A stand-in for a default learner is not worth a process.
            stand_in = task.learner is not None and getattr(self, task.argument) is None
            is_ours = task.learner is None and not self.is_earlier
            train = functools.partial(
                cross_fit,
                library,
                task,
                fold[records],
                seed,
                refit=refit,
                twice=task.is_response and is_ours,
                races=is_ours,
                n_jobs=1 if stand_in else self.n_jobs,
                tick=tick,
            )
            inputs = name, seed, fold, task.x, task.target, task.weights, task.arms
            fitted = once(shared, inputs, train)
            scores[name] = fitted.scores
            warnings.extend(_warnings_about_learners(library, task, fitted))
            return fitted.values if np.ptp(task.x, axis=0).any() else _arm_means(task, fitted)

        for task in tasks.values():  # A wrong learner is refused before any is trained.
            self._library(task)
        learned = self.learned(data, tasks, learn)
        predictions = self.finished(data, tasks, learned, data.weights * copies, warnings)
        return dataclasses.replace(predictions, scores=scores, folds=None if refit else fold)

    def _library(self, task: Task) -> dict[str, Estimator]:
        if task.learner is not None:
            return as_library(task.learner, task)
        indicators = task.levels - 1
        library = task.library or default_library(len(task.x), task.classes, indicators=indicators)
        if self.is_quick:
            return quick_library(library)
        return earlier_library(library) if self.is_earlier else library

    def finished(
        self,
        data: SubjectsT,
        tasks: dict[str, Task],
        learned: dict[str, np.ndarray],
        weights: np.ndarray,
        warnings: list[str],
    ) -> Predictions:
        """From what was `learned` for each task, under these `weights` of the subjects."""
        arrays = self.arrays(data, learned, warnings)
        size = kish(data.weights) / data.design_effect
        learning = Learning(tasks, learned, weights * size / weights.sum())
        with one_blas_thread():
            starts = [] if self.is_earlier else self.starts(data, arrays, learning)
        return Predictions(arrays, warnings=tuple(warnings), starts=starts)


def probability_margin(data: Subjects) -> float:
    """How far a learned probability is kept from 0 and 1, which a tilt could not move."""
    return data.xp.minimum(1e-3, 0.05 / data.count)


def learned_probabilities(data: Subjects, values: np.ndarray) -> np.ndarray:
    """With no covariates only the fold is left to vary with, and the flow would adjust for that."""
    return values if data.covariates.used else np.broadcast_to(values.mean(axis=0), values.shape)


def initial_propensity(
    data: Subjects, given: np.ndarray | None, learned: dict[str, np.ndarray]
) -> np.ndarray:
    """Rows by arms: as `given`, or else from the `propensity_task`."""
    if given is None:
        probabilities = learned_probabilities(data, learned["propensity"])[:, 0]
        given = probabilities.clip(probability_margin(data))
    return given / given.sum(axis=1)[:, None]


def _arm_means(task: Task, fitted: CrossFit) -> np.ndarray:
    """With no covariates there is nothing to overfit, and the folds would only add noise."""
    values = fitted.values.copy()
    weights = task.weights * task.copies * ~np.isnan(task.target)
    shares = task.shares(np.nan_to_num(task.target))
    for arm in range(task.levels):
        own = weights * (task.arms_of(np.arange(len(weights))) == arm)
        if own.any():
            values[:, arm] = own @ shares / own.sum()
    return values


def _warnings_about_learners(
    library: dict[str, Estimator], task: Task, fitted: CrossFit
) -> Iterator[str]:
    weighted = np.ptp(task.weights[task.weights > 0]) > 0
    unweighted = [name for name, model in library.items() if weighted and not takes_weights(model)]
    if unweighted:
        yield (
            f"{task.argument} {', '.join(unweighted)} was trained without the weights, for it or "
            "an estimator inside it takes no sample_weight. The flows do use them. If the weights "
            "depend on the outcome or the treatment, pass a learner that takes them."
        )
    frozen = [name for name, model in library.items() if is_frozen(model)]
    if frozen:
        text = (
            f"{task.argument} {', '.join(frozen)} is already trained, so it was not cross-fitted. "
            "If it has seen these rows, intervals are too short: pass it untrained."
        )
        yield WarningText(text, IntervalWarning)
    if np.isnan(fitted.optimism):
        yield f"{task.argument} runs only on all rows, so it was not checked for overfitting."
    if fitted.optimism < _OPTIMISM:
        text = (
            f"With folds=1, {task.argument} overfits {task.subject}: its squared error on its own "
            f"rows is {fitted.optimism:.0%} of that on others. Estimates may be biased and "
            "intervals too short. Use folds=5."
        )
        yield WarningText(text, IntervalWarning)
