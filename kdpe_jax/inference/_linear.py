"""The slopes of a partially linear model, and the residuals' moments that they are functions of."""

from collections.abc import Hashable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import position
from ..flow import Scalar, inverse
from ._estimands import AbstractEstimand, plain_label


@final
class LinearMoments(eqx.Module):
    """The mean products of the residuals, given the covariates, of the outcome, the treatments'
    terms and the instruments' terms.

    Rely on `slope`, `slopes` and `terms`. The other fields may change.

    Attributes:
        terms: A number's name, or for each level of a categorical but the first, "column=level".

    Examples:
        >>> partial.estimate(lambda moments: 10 * moments.slope("a")).value > 5
        True
    """

    products: Array | np.ndarray
    terms: tuple[str, ...] = eqx.field(static=True)

    @property
    def instruments(self) -> slice:
        """Their place among the residuals. With none, the treatments are their own."""
        count = len(self.terms)
        return slice(1 if len(self.products) == 1 + count else 1 + count, None)

    @property
    def reduced(self) -> Array:
        """The instruments' products with the outcome, and then with each treatment."""
        return jnp.asarray(self.products)[self.instruments, : 1 + len(self.terms)]

    @property
    def slopes(self) -> Array:
        """One for each term, by two-stage least squares of the residuals."""
        gram = jnp.asarray(self.products)[self.instruments, self.instruments]
        first_stage = inverse(gram) @ self.reduced[:, 1:]
        fitted = first_stage.T @ self.reduced
        return inverse(fitted[:, 1:]) @ fitted[:, 0]

    def place(self, term: object) -> int:
        if term is None and len(self.terms) > 1:
            raise ValueError(f"There are several slopes, so name one of {list(self.terms)}.")
        return 0 if term is None else position(str(term), self.terms, "model")

    def slope(self, term: object = None) -> Scalar:
        """That of one term, which need not be named if it is the only one."""
        return self.slopes[self.place(term)]


@final
class Slope(AbstractEstimand):
    """In a partially linear model, the outcome's change for one unit of a treatment's `term`.

    Examples:
        >>> round(partial.estimate(kdpe.Slope()).value)
        1
    """

    design: ClassVar[str] = "fit_linear"
    term: Hashable = eqx.field(static=True, converter=plain_label, default=None)

    @property
    def is_effect(self) -> bool:
        return True

    def __call__(self, moments: Any) -> Scalar:
        return moments.slope(self.term)
