"""An ordered outcome in a design that estimates means: its law, from a fit for each threshold."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..estimation import Errors, Null, Part, Variance, entries_of, part_of
from ..inference import (
    MannWhitney,
    OrderedLaws,
    OutcomeProbability,
    WinOdds,
    bounds_of,
    by_position,
    label,
)
from ..tables import Labels, NotEstimable, place_of_grade


class Thresholds(NamedTuple):
    """The outcome's name, and its `grades` from the lowest."""

    outcome: str
    grades: Sequence[Hashable]

    @property
    def columns(self) -> list[Hashable]:
        return [f"{self.outcome}: {grade} or above" for grade in self.grades[1:]]

    def relabelled(self, labels: Labels) -> "Thresholds":
        return Thresholds(labels.name(self.outcome), labels.levels(self.outcome, self.grades))

    def usual_estimands(self, fit: Any) -> list[Any]:
        """None if the design has no mean under each level."""
        first = fit._repeats[0]
        if not (levels := list(first.design.level_means(first))):
            return []
        pairs = (
            [{"treated": one, "control": levels[0]} for one in levels[1:]] if levels[2:] else [{}]
        )
        contrasts = [kind(**pair) for pair in pairs for kind in (WinOdds, MannWhitney)]
        chances = [OutcomeProbability(level, grade) for level in levels for grade in self.grades]
        return contrasts * (len(levels) > 1) + chances

    def part(self, fits: Sequence[Any], estimand: Any, null: Null, variance: Variance) -> Part:
        """By the delta method from P(Y(level) >= grade), which the `fits` give for each grade."""
        first = fits[0]._repeats[0]
        means = first.design.level_means(first)
        if not means:
            raise NotEstimable(
                f"{label(estimand)} needs the outcome's law under each level, which this design "
                "does not give. Its summary has the effect on reaching each grade."
            )
        levels = tuple(means)
        names = OrderedLaws(levels, np.zeros((len(levels), 0)), np.zeros(0))
        placed: Any = by_position(estimand, names)
        if isinstance(placed, OutcomeProbability):
            grade = place_of_grade(placed.value, self.grades, self.outcome)
            used: list[Any] = [placed.level]
            placed = dataclasses.replace(placed, value=grade)
        else:
            used = [placed.treated, placed.control]
        parts = [
            part_of(fit._repeats, means[levels[k]], None, variance) for k in used for fit in fits
        ]

        def value_of(reached: Array) -> Array:
            masses = -jnp.diff(reached.reshape(len(used), -1), prepend=1.0, append=0.0)
            return placed(OrderedLaws(tuple(used), masses, jnp.arange(1.0 * len(self.grades))))

        errors = []
        for own in zip(*(part.errors for part in parts), strict=True):
            value, gradient = jax.device_get(
                jax.value_and_grad(value_of)(np.array([one.value for one in own]))
            )
            influence = gradient @ np.vstack([one.influence for one in own])
            # The thresholds' further terms stand for the same unseen rows, so they are added up.
            width = max(one.independent.shape[1] for one in own)
            further = [
                np.pad(one.independent[0], (0, width - one.independent.shape[1])) for one in own
            ]
            converged = all(one.converged for one in own)
            assigned = gradient @ np.vstack([one.assigned for one in own])
            independent = gradient @ np.array(further)
            errors.append(
                Errors(
                    np.asarray(value), influence[None], independent[None], converged, assigned[None]
                )
            )
        return Part(
            name=label(estimand),
            entries=entries_of(
                estimand, (), null, view=names, bounds=bounds_of(estimand, 0.0, 1.0)
            ),
            errors=errors,
            warnings=[text for part in parts for text in part.warnings],
            is_solved=all(part.is_solved for part in parts),
            freedom=min(part.freedom for part in parts),
            by_entry=[],
            is_textbook=variance.is_textbook,
        )
