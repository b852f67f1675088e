"""The base of the views that hold a few means, and nothing of any one subject."""

import abc
from collections.abc import Hashable
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import position


class AbstractMeans(eqx.Module):
    levels: tuple[Hashable, ...] = eqx.field(static=True)

    def arm(self, level: object, /) -> int:
        """The position of a level in `levels`."""
        return position(level, self.levels)

    @abc.abstractmethod
    def mean(self, level: object, /) -> Array: ...


@final
class ArmMeans(AbstractMeans):
    """Enough for `ATE`, `ArmMean` and the ratios."""

    means: Array | np.ndarray

    def mean(self, level: object, /) -> Array:
        return jnp.asarray(self.means[self.arm(level)])


class AbstractEffectInTreated(eqx.Module):
    """A view that knows the effect in the treated, and neither arm's mean."""

    levels: ClassVar[tuple[Hashable, ...]] = "untreated", "treated"

    @abc.abstractmethod
    def overall(self) -> Array: ...
