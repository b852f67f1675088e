"""Share a task's fits among the cores. A fit's numbers do not depend on where it runs."""

import numbers
import os
import pickle
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits

from .._support import one_blas_thread, one_openmp_thread
from ._estimators import Trainer

# Each fit copies its rows, and no more than this many cells are copied at once.
_MOST_CELLS = 250_000_000


class Job(NamedTuple):
    trainer: Trainer
    train: np.ndarray
    test: np.ndarray

    def run(self) -> np.ndarray:
        return self.trainer.predict(self.train, self.test)


def require_jobs(n_jobs: object) -> None:
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs != 0):
        raise ValueError(
            f"n_jobs must be a number of cores, -1 for all of them, or None; got {n_jobs!r}."
        )


def core_count(n_jobs: int | None) -> int:
    """With None, every core, unless a pool that this process works for has given it fewer."""
    if n_jobs is None:
        share = os.environ.get("OMP_NUM_THREADS", "")
        if share.isdigit() and int(share):
            return min(joblib.cpu_count(), int(share))
        return joblib.cpu_count()
    if n_jobs > 0:
        return int(n_jobs)
    # As in joblib, -1 is every core and -2 all but one.
    return max(joblib.cpu_count() + 1 + int(n_jobs), 1)


def run_jobs(jobs: Sequence[Job], n_jobs: int | None) -> Iterator[np.ndarray]:
    """Each job's predictions, in order.

    Our learners are safe in threads. A user's may share a random generator, so they get processes,
    and only on request: those take seconds to start, and the learner may have threads of its own.
    """
    task = jobs[0].trainer.task
    count = min(core_count(n_jobs), len(jobs), max(_MOST_CELLS // task.x.size, 1))
    # On narrow matrices threads of the BLAS only get in each other's way.
    with one_blas_thread():
        if task.learner is None:
            yield from _in_threads(jobs, count)
        elif n_jobs is None:
            yield from map(Job.run, jobs)
        # Inside another `Parallel` joblib would give threads, which are no faster than this.
        elif count == 1 or getattr(get_active_backend()[0], "uses_threads", False):
            with one_openmp_thread():
                yield from map(Job.run, jobs)
        else:
            yield from _in_processes(jobs, count)


def _in_threads(jobs: Sequence[Job], count: int) -> Iterator[np.ndarray]:
    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(Job.run, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _in_processes(jobs: Sequence[Job], count: int) -> Iterator[np.ndarray]:
    try:
        work = (delayed(_remote)(job, np.geterr()) for job in jobs)
        done: Any = Parallel(count, return_as="generator")(work)
        for job, (values, forms, raised) in zip(jobs, done, strict=True):
            for warning in raised:
                warnings.warn_explicit(*warning)
            # A learner keeps to the first form of the rows that it took, as in one process.
            if not job.trainer.settle(forms):
                with one_openmp_thread():
                    values = job.run()
            yield values
    except (pickle.PicklingError, BrokenExecutor) as error:
        raise ValueError(
            f"{jobs[0].trainer.task.argument} could not run in another process, as n_jobs asks. "
            f"Leave n_jobs out. The cause: {error}"
        ) from error


def _remote(job: Job, on_errors: Any) -> tuple[np.ndarray, list[int], list[tuple]]:
    with (
        threadpool_limits(1),
        np.errstate(**on_errors),
        warnings.catch_warnings(record=True) as log,
    ):
        values = job.run()
    raised = [(str(one.message), one.category, one.filename, one.lineno) for one in log]
    return values, job.trainer.forms, raised
