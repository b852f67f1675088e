"""The built-in processes of mediators, an instrument, a dose, and treatments over time."""

import functools

import jax.numpy as jnp
from jax.scipy.special import expit, ndtri

from ._equations import Equations

_COVARIATES = {"x1": lambda t, u: ndtri(u), "x2": lambda t, u: ndtri(u), "x3": lambda t, u: u < 0.4}


@functools.cache
def Mediated() -> Equations:
    """A binary treatment, and a normal mediator and outcome, with which it interacts.

    Examples:
        >>> round(kdpe.dgps.Mediated().truth(kdpe.IndirectEffect()), 2)
        0.48
    """
    return Equations(
        _COVARIATES
        | {
            "a": lambda t, u: u < expit(0.6 * t["x1"] - 0.4 * t["x2"] + 0.5 * t["x3"] - 0.2),
            "m": lambda t, u: 0.6 * t["a"] + jnp.sin(t["x1"]) + 0.3 * t["x2"] + ndtri(u),
            "y": lambda t, u: (
                0.4 * t["a"]
                + (0.5 + 0.3 * t["a"]) * t["m"]
                + 0.6 * t["x1"]
                + 0.3 * t["x2"] ** 2
                + 0.5 * t["x3"]
                + ndtri(u)
            ),
        },
        treatment="a",
        mediators=["m"],
        outcome="y",
        covariates=list(_COVARIATES),
        name="Mediated",
    )


@functools.cache
def Encouragement() -> Equations:
    """An offer z that depends on the covariates, and a hidden cause of treatment and outcome.

    Examples:
        >>> list(kdpe.dgps.Encouragement().table(100))
        ['x1', 'x2', 'x3', 'z', 'a', 'y']
    """
    return Equations(
        _COVARIATES
        | {
            "hidden": lambda t, u: ndtri(u),
            "z": lambda t, u: u < expit(0.5 * t["x1"] + 0.4 * jnp.abs(t["x2"]) - 0.3),
            "a": lambda t, u: u < expit(3 * t["z"] - 1.5 + 0.5 * t["x1"] + t["hidden"]),
            "y": lambda t, u: (
                t["a"] * (1 + 0.5 * t["x3"])
                + jnp.sin(t["x1"])
                + 0.3 * t["x2"] ** 2
                + 0.7 * t["hidden"]
                + ndtri(u)
            ),
        },
        instrument="z",
        treatment="a",
        outcome="y",
        covariates=list(_COVARIATES),
        name="Encouragement",
    )


@functools.cache
def DoseResponse() -> Equations:
    """A normal dose whose effect levels off, with its curve, and a policy "up" that adds 0.5.

    Examples:
        >>> list(kdpe.dgps.DoseResponse().roles["policies"])
        ['up']
    """
    return Equations(
        _COVARIATES
        | {
            "a": lambda t, u: 0.5 * t["x1"] - 0.3 * t["x2"] + 0.4 * t["x3"] + ndtri(u),
            "y": lambda t, u: (
                t["a"] * (1 + 0.2 * t["x2"] - 0.15 * t["a"])
                + jnp.sin(t["x1"])
                + 0.3 * t["x2"] ** 2
                + 0.5 * t["x3"]
                + ndtri(u)
            ),
        },
        dose="a",
        outcome="y",
        covariates=list(_COVARIATES),
        policies={"up": lambda t, dose: t[dose] + 0.5},
        name="DoseResponse",
    )


@functools.cache
def Feedback() -> Equations:
    """Three treatments, each of which lowers a marker that prompts the next, and some dropout.

    Examples:
        >>> list(kdpe.dgps.Feedback().roles["policies"])
        ['never', 'always']
    """

    def period(k: int) -> dict:
        marker = f"L{k}"
        earlier = f"A{k - 1}"
        return {
            marker: lambda t, u: (
                0.3 * t["W"] + 0.5 * t.get(f"L{k - 1}", 0) - 0.5 * t.get(earlier, 0) + ndtri(u)
            ),
            f"A{k}": lambda t, u: u < expit(0.6 * t[marker] + 2 * t.get(earlier, 0.5) - 1),
            f"C{k}": lambda t, u: u < expit(0.4 * t[marker] - 3),
        }

    def outcome(t: dict, u: jnp.ndarray) -> jnp.ndarray:
        treated = t["A1"] + t["A2"] + t["A3"]
        return jnp.abs(t["W"]) + 0.4 * t["L1"] + 0.8 * t["L3"] - 0.2 * treated + ndtri(u)

    return Equations(
        {"W": lambda t, u: ndtri(u)} | period(1) | period(2) | period(3) | {"Y": outcome},
        treatments=["A1", "A2", "A3"],
        outcome="Y",
        baseline=["W"],
        time_varying=[["L1"], ["L2"], ["L3"]],
        censored=["C1", "C2", "C3"],
        policies={"never": 0, "always": 1},
        name="Feedback",
    )
