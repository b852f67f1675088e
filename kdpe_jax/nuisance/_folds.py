"""Which fold each row is held out in: dealt at random, or as the user says.

In cross-fitting, a row's predictions come from learners trained on the other folds (Zheng and van
der Laan, 2011; Chernozhukov et al., 2018). Rows of one cluster are dependent, so they share a fold.
"""

import contextlib
import random
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._support import BiasWarning, WarningText
from ..tables import Columns, Subjects, Survey, read_groups, require_same_rows

# A level is at risk if the probability that all of its clusters share a fold is above this.
_RISK = 0.03
_MANY_SMALL = 0.1
_SET_ROWS = 4


def assign_folds(
    strata: np.ndarray,
    units: np.ndarray,
    folds: int,
    rng: np.random.Generator,
    survey: Survey | None = None,
) -> np.ndarray:
    """Deal whole units into folds in turn, one stratum after another.

    A unit counts under the rarest stratum among its rows, which spreads rare arms and events.
    Among those, the units of each of a `survey`'s own strata come together, and so are spread too.
    """
    _, strata, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    rarity = np.argsort(np.argsort(sizes, kind="stable"), kind="stable")
    rarest = np.full(units.max() + 1, len(sizes))
    np.minimum.at(rarest, units, rarity[strata])
    # Strata are dealt in their own order, which keeps those of one arm together.
    keys = [rng.random(len(rarest)), np.zeros(len(rarest)), np.argsort(rarity)[rarest]]
    if survey is not None and len(survey.sizes) > 1:
        keys[1][units] = rng.permutation(len(survey.sizes))[survey.strata[survey.units]]
    order = np.lexsort(keys)
    fold = np.empty(len(rarest), int)
    fold[order] = np.arange(len(order)) % folds
    return fold[units]


def deal(data: Subjects, usable: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Folds of whole clusters, balanced in arms and events, but for the rows of small levels."""
    # An arm has three strata: its common outcomes, its rare ones, and rows not to learn from.
    strata = 3 * data.treatment + np.where(usable, data.rare, 2)
    units, level = _units(data, folds)
    # Dealing one level after another spreads each level's rows over the folds.
    strata = strata + level * (strata.max() + 1)
    return assign_folds(strata, units, min(folds, units.max() + 1), rng, data.survey)


def folds_made(data: Subjects, folds: int) -> int:
    """There are no more folds than units to deal."""
    return int(min(folds, _units(data, folds)[0].max() + 1))


def _units(data: Subjects, folds: int) -> tuple[np.ndarray, np.ndarray]:
    """What is dealt whole, and each row's small level."""
    level = small_levels(data, folds)[0]
    # A row of a small level is a unit by itself, under a negative label that no cluster has.
    labels = np.where(level > 0, -1 - np.arange(data.rows), data.units)
    return pd.factorize(labels)[0], level


def small_levels(data: Subjects, folds: int) -> tuple[np.ndarray, list[str]]:
    """Levels that lie within so few clusters, or rows, that they might be held out all at once.

    A learner would then never see the level that it has to predict, and could not adjust for it.
    Dealt at random into V folds, k units all share one with probability V^(1 - k).

    Returns each row's such level, numbered from 1 with 0 for none, and the covariates concerned.
    """
    found = []
    clustered = data.clusters is not None
    for name, members in _indicators(data):
        units = len(np.unique(data.units[members]))
        can_be_split = members.sum() > (units if clustered else 1)
        if can_be_split and float(folds) ** (1 - units) > _RISK:
            share = _share_within(data, members) if clustered else 1.0
            found.append((name, members, share))
    # Where whole clusters are treated, a cluster's other rows would give away its arm and absorb
    # its noise. A level with only one arm cannot show which design this is, and follows the rest.
    mixed_rows = sum(members.sum() for _, members, share in found if share >= 0.5)
    by_row = mixed_rows > 0.25 * sum(members.sum() for _, members, _ in found)
    level = np.zeros(data.rows, int)
    names = []
    for name, members, share in found:
        if share >= 0.5 or (np.isnan(share) and by_row):
            names.append(name)
            level[members & (level == 0)] = len(names)
    # A few rare flags do no harm, and are better dealt by their arm. Matched pairs do.
    if not clustered and np.mean(level > 0) < _MANY_SMALL:
        return np.zeros_like(level), []
    return level, list(dict.fromkeys(names))


def _share_within(data: Subjects, rows: np.ndarray) -> float:
    """How much of the treatment's variance in these rows is within clusters. NaN if it has none."""
    units = np.unique(data.units[rows], return_inverse=True)[1]
    counts = np.zeros((units.max() + 1, len(data.levels)))
    np.add.at(counts, (units, data.treatment[rows]), 1)

    def sum_of_squares(table: np.ndarray) -> float:
        """Of the arms' indicators about each group's shares, from counts as groups by arms."""
        return rows.sum() - np.sum(table**2 / table.sum(axis=1, keepdims=True))

    within = sum_of_squares(counts)
    total = sum_of_squares(counts.sum(axis=0, keepdims=True))
    return within / total if total > 0 else np.nan


def matched_sets(data: Subjects) -> Iterator[str]:
    """A warning if many rows are in levels too small for a penalised learner to take in full."""
    small = [(name, rows) for name, rows in _indicators(data) if 1 < rows.sum() <= _SET_ROWS]
    if not small:
        return
    share = np.any([rows for _, rows in small], axis=0).mean()
    if share > 3 * _MANY_SMALL:
        text = (
            f"{share:.0%} of rows are in levels of at most {_SET_ROWS} rows, such as those of "
            f"{small[0][0]!r}. The default learners adjust for these only in part, so estimates "
            "may be biased. For matched sets, pass outcome_learner=LinearRegression()."
        )
        yield WarningText(text, BiasWarning)


def _indicators(data: Subjects) -> Iterator[tuple[str, np.ndarray]]:
    """For each column of two values, its covariate and the rows with the rarer value."""
    for j in data.covariates.used:
        values = data.covariates.values[:, j]
        if len(np.unique(values[:20])) > 2:
            continue
        high = values == values.max()
        if np.all(high | (values == values.min())):
            yield data.covariates.columns[j].source, high if high.mean() <= 0.5 else ~high


def read_folds(given: Any, table: Columns, data: Subjects, repeats: int, seed: int) -> np.ndarray:
    """The user's folds as repeats by rows, from a column's name, labels, a splitter or splits."""
    if hasattr(given, "split") and not isinstance(given, str | type):
        with global_seed(seed):
            folds = _partitions(_splits(given, data), data.rows)
            if len(folds) == 1:
                folds += [
                    _partitions(_splits(given, data), data.rows)[0] for _ in range(1, repeats)
                ]
    else:
        listed = list(given) if isinstance(given, Iterator) else given
        if isinstance(listed, list | tuple) and listed and isinstance(listed[0], list | tuple):
            folds = _partitions(listed, data.rows)
        else:
            folds = [_labels(listed, table)]
    if repeats > 1 and (len(folds) != repeats or np.array_equal(folds[0], folds[1])):
        raise ValueError(
            f"repeats={repeats} needs as many different splits, which these folds do not give. "
            "Leave repeats out, or pass a splitter that shuffles and has no random_state."
        )
    usable = data.observed & (data.weights > 0)
    for fold in folds:
        for arm, level in enumerate(data.levels):
            if len(np.unique(fold[usable & (data.treatment == arm)])) < 2:
                raise ValueError(
                    f"folds puts every outcome of level {level!r} of {data.arm_name!r} "
                    "in one fold, which leaves none to learn from. Spread each level over at "
                    "least two folds, as a shuffled or stratified splitter does."
                )
    return np.array(folds)


def _labels(given: Any, table: Columns) -> np.ndarray:
    if isinstance(given, str):
        return read_groups(table[given], "fold")
    require_same_rows(given, table.index, "folds")
    if not hasattr(given, "__len__") or isinstance(given, type) or np.shape(given) != (table.rows,):
        raise ValueError(
            "folds must be a whole number, a scikit-learn splitter such as KFold(5, shuffle=True), "
            f"a column's name, or a label for each of the {table.rows:,} rows."
        )
    return read_groups(Columns({"folds": given})["folds"], "fold")


def needs_groups(splitter: object) -> bool:
    routing = getattr(splitter, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))


def _splits(splitter: Any, data: Subjects) -> list[Any]:
    if needs_groups(splitter) and data.clusters is None:
        raise ValueError(f"folds={splitter!r} needs groups. Name their column as the cluster.")
    groups = data.clusters if needs_groups(splitter) else None
    try:
        return list(splitter.split(data.covariates.matrix(), data.treatment, groups))
    except Exception as error:  # A user's class may raise anything.
        raise ValueError(f"folds={splitter!r} could not split the rows: {error}") from error


def _partitions(splits: Any, rows: int) -> list[np.ndarray]:
    """Runs of (train, test) pairs in which each row is tested once, and trained on otherwise."""
    done = []
    fold = np.full(rows, -1)
    everyone = np.arange(rows)
    for given in splits:
        split = [everyone[part] if np.asarray(part).dtype == bool else part for part in given]
        whole = len(split) == 2 and np.array_equal(np.sort(np.concatenate(split)), everyone)
        if not whole or np.any(fold[split[1]] >= 0):
            done = []
            break
        fold[split[1]] = fold.max() + 1
        if fold.min() >= 0:
            done.append(fold)
            fold = np.full(rows, -1)
    if not done or fold.max() >= 0:
        raise ValueError(
            "folds must hold each row out once and train on all the others, as KFold does and "
            "ShuffleSplit and TimeSeriesSplit do not. Pass such a splitter, or fold labels."
        )
    return done


def warnings_about_folds(folds: np.ndarray, data: Subjects) -> Iterator[str]:
    """What the user's folds do that ours would not."""
    fold = folds[0]
    unseen = np.zeros(data.rows, bool)
    names = []
    for name, members in _indicators(data):
        if members.sum() > 1 and np.ptp(fold[members]) == 0:
            unseen |= members
            names.append(name)
    if unseen.mean() > _MANY_SMALL:
        yield (
            f"folds holds out whole levels of {', '.join(list(dict.fromkeys(names))[:4])}, in "
            f"{unseen.mean():.0%} of the rows, so the learners cannot adjust for them and the "
            "estimates may be biased. Pass a number of folds instead."
        )
    whole = small_levels(data, fold.max() + 1)[0] == 0
    units = data.units[whole]
    unit_and_fold = units * (fold.max() + 1) + fold[whole]
    if len(np.unique(unit_and_fold)) > len(np.unique(units)):
        yield (
            f"folds splits clusters of {data.cluster_name!r}, so a learner may have seen rows "
            "much like those it predicts, and intervals may be too short. Pass GroupKFold, or a "
            "number of folds."
        )


_GENERATORS = threading.RLock()


@contextlib.contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed what `random_state` does not reach, such as a shuffling splitter, then put it back.

    Threads share those generators, so they take turns.
    """
    with _GENERATORS:
        numpy_state = np.random.get_state()
        python_state = random.getstate()
        np.random.seed(seed % 2**32)
        random.seed(int(seed))
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)
