"""A fit as its readers see it: with their labels for columns and levels, and no names from code."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from .._support import announce, as_level
from ..estimation import (
    CrossFitEstimator,
    Estimate,
    Part,
    Settings,
    Wording,
    by_imputation,
    computing,
)
from ..inference import ControlledDirectEffect, Estimand, OutcomeProbability, is_built_in
from ..reporting import in_words, renamed
from ..tables import Labels, doubts_about_labels

# The fields of an estimand that hold a level, and those of a view that list such levels.
_NAMED_FIELDS = dict.fromkeys(["treated", "control", "level", "under"], "levels")
_NAMED_FIELDS |= {"cause": "causes", "term": "terms"}


class AbstractLabelled(abc.ABC):
    """A copy for readers has the same flows, on data whose names have been replaced. So every
    design's sentences, tables and figures use the labels, without knowing of them.
    """

    _parts: Any
    # In a copy for readers: the fit that it is a copy of, and the labels that it was given.
    _original: Any = None
    _labels = Labels({})

    @property
    @abc.abstractmethod
    def _repeats(self) -> Sequence[CrossFitEstimator]: ...

    @property
    @abc.abstractmethod
    def _settings(self) -> Settings: ...

    def _for_readers(self, labels: Any = None) -> Self:
        if labels is None:
            return self if self._original is not None else self._usual_copy
        given = Labels.read(labels)
        announce(doubts_about_labels(given, self._repeats[0].data.column_names), depth=2)
        return self._copy(given)

    @functools.cached_property
    def _usual_copy(self) -> Self:
        return self._copy(Labels({}))

    def _copy(self, given: Labels) -> Self:
        data = self._repeats[0].data
        labels = data.labels_with(given)
        repeats = list(self._repeats)
        settings = self._settings
        if labels.described:
            repeats = []
            for own in by_imputation(self._repeats):
                relabelled = own[0].data.relabelled(labels)
                repeats += [repeat.relabelled(relabelled) for repeat in own]
            subgroup = settings.subgroup and labels.in_condition(settings.subgroup)
            settings = settings._replace(subgroup=subgroup)
        shown = self._like(repeats, settings)
        vars(shown).update(_original=self, _labels=labels)
        return shown

    def _like(self, repeats: Sequence[CrossFitEstimator], settings: Settings) -> Self:
        """Any choice of what to show carries over. What was worked out and kept does not."""
        other = object.__new__(type(self))
        choices = {name: one for name, one in vars(self).items() if isinstance(one, bool)}
        vars(other).update(choices, _original=self._original, _labels=self._labels)
        other._parts = list(repeats), settings
        return other

    def _translated(self, estimand: Any) -> Estimand:
        """An estimand that was written for the original, as one of this copy."""
        if not self._labels.described:
            return estimand
        with computing():
            original = self._original._repeats[0]
            own = self._repeats[0]
            if not is_built_in(estimand):
                return functools.wraps(estimand)(
                    lambda view: estimand(_named_like(view, original.view))
                )
            changes = {}
            for field, names in _NAMED_FIELDS.items():
                known = getattr(original.view, names, None) or ()
                given = as_level(vars(estimand).get(field), known)
                if given is not None and given in known:
                    changes[field] = getattr(own.view, names)[known.index(given)]
            if isinstance(estimand, OutcomeProbability):
                changes["value"] = self._labels.level(
                    original.data.roles["outcome"], estimand.value
                )
            if isinstance(estimand, ControlledDirectEffect):
                values = np.atleast_1d(np.array(estimand.value, object))
                changes["value"] = tuple(
                    map(self._labels.level, original.data.mediators.sources, values)
                )
        return dataclasses.replace(estimand, **changes)

    @functools.cached_property
    def _wording(self) -> Wording:
        with computing():
            return self._repeats[0].design.wording(self._repeats[0])

    def _named_part(self, estimand: Estimand, part: Part) -> Part:
        if self._original is None:
            return part
        name = in_words(estimand, self._wording, part.entries[0])
        entries, warnings = renamed(part.name, name, part.entries, part.warnings)
        return part._replace(name=name, entries=entries, warnings=warnings)

    def _named(self, estimand: Any, estimate: Estimate) -> Estimate:
        if self._original is None or isinstance(estimand, list | tuple):
            return estimate
        name = in_words(estimand, self._wording, estimate._entries[0])
        entries, warnings = renamed(estimate.name, name, estimate._entries, estimate.warnings)
        return dataclasses.replace(
            estimate, name=name, _entries=tuple(entries), warnings=tuple(warnings)
        )


def _named_like(view: Any, other: Any) -> Any:
    """A view's numbers, under the names of another."""
    return jax.tree.unflatten(jax.tree.structure(other), jax.tree.leaves(view))
