"""The classical estimators of any model, from the predictions that the flows start at."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import PyTree

from ._problem import AbstractModel, Terms


class Reader(NamedTuple):
    """An estimand of one number. `at` gives its value and gradient at a summary."""

    at: Callable[[PyTree], tuple[Any, PyTree]]
    is_ratio: bool = False


class Comparison(NamedTuple):
    """One estimator's summary, and the `terms` of the error of a number with a given gradient.

    Attributes:
        adds_score: Whether the sum of those terms is still to be added to the number.
    """

    summary: PyTree
    terms: Callable[[PyTree], Terms]
    converged: Any = True
    adds_score: bool = False

    def answer(self, value: Any, gradient: PyTree, weights: Any) -> tuple[Any, Terms]:
        """From the number's value and gradient at the `summary`, and the model's `weights`."""
        terms = self.terms(gradient)
        if self.adds_score:
            value = value + terms.influence.sum()
        return value, terms.centred(weights)


Comparator = Callable[[Any, Reader], Comparison]


def plug_in(model: AbstractModel, read: Reader) -> Comparison:
    """The g-formula (Robins, 1986). It has no error of its own, and borrows AIPW's."""
    return Comparison(model.plug_in(), functools.partial(model.efficient, model.initial_state()))


def aipw(model: AbstractModel, read: Reader) -> Comparison:
    """The plug-in plus P_n phi (Robins, Rotnitzky and Zhao, 1994): double machine learning."""
    state = model.initial_state()
    terms = functools.partial(model.efficient, state)
    corrected = model.one_step(read)
    if corrected is None:
        return Comparison(model.plug_in(state), terms, adds_score=True)
    return Comparison(corrected, terms)


def tmle(model: AbstractModel, read: Reader) -> Comparison:
    """The plug-in of a fit that is moved until P_n phi is 0 (van der Laan and Rubin, 2006)."""
    state, converged = model.targeted(read)
    return Comparison(model.plug_in(state), functools.partial(model.efficient, state), converged)


COMPARATORS: dict[str, Comparator] = {"tmle": tmle, "aipw": aipw, "plug-in": plug_in}
# An iterated TMLE stops this many standard errors from solving its score, or after so many steps.
TMLE_TOLERANCE = 1e-3
TMLE_STEPS = 60
