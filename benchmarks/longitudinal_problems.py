"""Simulated studies of treatments over time. The last two had no part in choosing defaults."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from sklearn.linear_model import LinearRegression, LogisticRegression

from kdpe_jax.dgps import LongitudinalDGP, TwoStage

MAIN_TERMS = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
_STATIC = {"always": 1, "never": 0}


class Problem(NamedTuple):
    process: LongitudinalDGP
    n: int
    options: dict[str, Any]
    overlap: bool = True
    set_aside: bool = False


class Now:
    """A table seen from one period: `L` is its column, and `L_` the one before, or 0 at first."""

    def __init__(self, table: pd.DataFrame, period: int) -> None:
        self._table = table
        self._period = period

    def __getattr__(self, name: str) -> Any:
        column = name if name in ("W", "V") else f"{name[0]}{self._period - name.endswith('_')}"
        return self._table[column].to_numpy() if column in self._table else 0.0

    def total(self, name: str, decay: float = 1.0) -> Any:
        return sum(
            decay**k * getattr(Now(self._table, self._period - k), name)
            for k in range(self._period)
        )


def process(
    periods: int,
    policies: dict[str, Any],
    outcome: Callable[[Now, np.ndarray], Any] | None = None,
    **each: Callable[[Now, np.ndarray], Any],
) -> LongitudinalDGP:
    """W and V are the baseline, L and M covariates, A treatment, C censoring, D and E events."""
    columns: dict[str, Any] = {"W": lambda t, u: ndtri(u), "V": lambda t, u: 1.0 * (u < 0.5)}
    times = range(1, periods + 1)
    for k in times:
        for name, function in each.items():
            columns[f"{name}{k}"] = lambda t, u, f=function, k=k: f(Now(t, k), u)
    if outcome is not None:
        columns["Y"] = lambda t, u: outcome(Now(t, periods), u)
    lists = {name: [f"{name}{k}" for k in times] for name in each}
    return LongitudinalDGP(
        columns=columns,
        treatments=lists["A"],
        policies=policies,
        outcome=outcome and "Y",
        event=lists.get("E"),
        baseline=["W", "V"],
        time_varying=[[f"{name}{k}" for name in "LM" if name in each] for k in times],
        censored=lists.get("C"),
        competing=lists.get("D"),
    )


def _first(x: Now, u: np.ndarray) -> Any:
    return 0.5 * x.L_ - 0.4 * x.A_ + 0.3 * x.W + 0.8 * ndtri(u)


def _second(x: Now, u: np.ndarray) -> Any:
    return 0.3 * x.M_ + 0.3 * x.L + 0.3 * x.A_ + 0.8 * ndtri(u)


def _treated(x: Now, u: np.ndarray) -> Any:
    return u < expit(0.7 * x.L - 0.5 * x.M + 0.3 * x.W + 0.8 * x.A_ - 0.3)


def _when_high(table: pd.DataFrame, column: str) -> Any:
    return table[column.replace("A", "L")] > 0


def periods_of(count: int, **more: Callable[[Now, np.ndarray], Any]) -> LongitudinalDGP:
    """People mostly stay on their treatment."""
    return process(
        count,
        _STATIC,
        lambda x, u: x.L + 0.5 * x.M + 0.3 * x.L * x.W + 0.4 * x.total("A", 0.7) + ndtri(u),
        L=_first,
        M=_second,
        A=lambda x, u: u < expit(0.7 * x.L - 0.4 * x.M + 2.6 * (x.A_ - 0.5) * (x._period > 1)),
        **more,
    )


PROBLEMS = {
    "Cho et al.": Problem(TwoStage(), 300, {}, overlap=False),
    "Cho et al., with overlap": Problem(TwoStage(overlap=True), 300, {}),
    "wrong outcome models": Problem(
        process(
            3,
            _STATIC,
            lambda x, u: (
                x.L
                + (0.2 + 0.5 * x.A) * x.L**2
                + np.sin(2 * x.M)
                + 0.4 * x.L_ * x.M
                + 0.3 * x.total("A")
                + ndtri(u)
            ),
            L=_first,
            M=_second,
            A=_treated,
        ),
        2000,
        MAIN_TERMS,
    ),
    "dynamic rule, censoring": Problem(
        process(
            4,
            {"never": 0, "when high": _when_high},
            L=_first,
            A=lambda x, u: u < expit(0.9 * x.L + 0.3 * x.W + 0.6 * x.A_ - 0.6),
            C=lambda x, u: u < expit(-2.8 + 0.6 * x.L - 0.4 * x.A),
            E=lambda x, u: u < expit(-2 + 0.7 * x.L + 0.3 * np.abs(x.W) - 0.6 * x.A),
        ),
        1500,
        {"outcome_learner": LogisticRegression(), "treatment_learner": LogisticRegression()}
        | {"censoring_learner": LogisticRegression(), "at": 4},
    ),
    "shift": Problem(
        process(
            3,
            {"observed": None, "up": lambda table, column: table[column] + 0.5},
            lambda x, u: (
                np.sin(x.L) + 0.3 * x.total("A") - 0.1 * x.A**2 + 0.2 * x.A * x.W + ndtri(u)
            ),
            L=_first,
            A=lambda x, u: 0.5 * x.L + 0.3 * x.A_ + 0.4 * x.V + ndtri(u),
        ),
        1000,
        MAIN_TERMS,
    ),
    "eight periods": Problem(periods_of(8), 2000, MAIN_TERMS),
    "sharp outcome": Problem(
        process(
            2,
            _STATIC,
            lambda x, u: (
                2 * (x.L > 0.3)
                + 1.5 * np.abs(x.M) * x.A
                + np.sign(x.L_)
                + 0.5 * x.A_
                + 0.7 * ndtri(u)
            ),
            L=_first,
            M=_second,
            A=_treated,
        ),
        800,
        {},
    ),
    "competing events": Problem(
        process(
            5,
            _STATIC,
            L=lambda x, u: 0.6 * x.L_ + 0.5 * x.V - 0.5 * x.A_ + 0.7 * ndtri(u),
            M=lambda x, u: u < expit(x.L + x.M_ - 1),
            A=lambda x, u: u < expit(0.6 * x.L + 0.8 * x.M + 1.8 * x.A_ - 1.2),
            C=lambda x, u: u < expit(-3.2 + 0.7 * x.M),
            D=lambda x, u: u < expit(-3.3 + 0.5 * x.W),
            E=lambda x, u: u < expit(-2.8 + 0.5 * x.L + 0.4 * x.L**2 * x.M + 0.3 * x.W - 0.5 * x.A),
        ),
        2000,
        MAIN_TERMS | {"censoring_learner": LogisticRegression(), "at": 5},
        set_aside=True,
    ),
    "three levels": Problem(
        process(
            3,
            {"high": 2, "one less": lambda table, column: (table[column] - 1).clip(0)},
            lambda x, u: (
                np.exp(0.5 * x.L)
                + 0.3 * x.total("A") * (1 + 0.5 * x.V)
                + np.cos(2 * x.W)
                + ndtri(u)
            ),
            L=lambda x, u: 0.4 * x.L_ - 0.2 * x.A_ + 0.5 * np.tanh(x.W) + ndtri(u),
            A=lambda x, u: np.digitize(0.7 * x.L + 0.5 * x.A_ + np.log(u / (1 - u)), [-0.6, 0.8]),
        ),
        1000,
        {},
        set_aside=True,
    ),
}


def dose_response(replicate: int, n: int = 800) -> tuple[pd.DataFrame, Callable[[Any], Any]]:
    """A confounded dose that bends and interacts, and its true curve."""
    x1, x2, x3, spread, noise = np.random.default_rng(replicate).normal(size=(5, n))
    a = 0.5 * x1 + 0.3 * np.abs(x2) + spread
    y = np.sin(a) + 0.3 * a * (1 + x1) + x1 + 0.5 * x2**2 + noise
    table = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "a": a, "y": y})
    return table, lambda dose: np.sin(dose) + 0.3 * dose + 0.5
