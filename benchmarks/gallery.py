"""The manual's gallery of parameters, read from its page, and their true values."""

import ast
import functools
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

_PAGE = Path(__file__).parents[1] / "docs" / "gallery.md"


@functools.cache
def definitions() -> dict[str, Any]:
    """The page's names, without its table and its fits."""
    code = "".join(re.findall(r"^```python\n(.*?)^```", _PAGE.read_text("utf-8"), re.M | re.S))
    steps = [step for step in ast.parse(code).body if not _calls(step)]
    names: dict[str, Any] = {"__name__": "gallery"}
    exec(compile(ast.Module(steps, []), "gallery", "exec"), names)
    return names


def _calls(step: ast.stmt) -> bool:
    return isinstance(getattr(step, "value", None), ast.Call)


@functools.cache
def truths() -> dict[str, list[float]]:
    """By the midpoint rule in the two covariates. The rest is in closed form."""
    grid = np.linspace(-7, 7, 701)
    x1, x2 = np.meshgrid(grid, grid)
    weights = np.exp(-(x1**2 + x2**2) / 2)

    def mean(values: Any, among: Any = 1) -> float:
        return float(np.average(values, weights=weights * among))

    chance = expit(0.8 * x1 + 0.6 * np.abs(x2) - 0.5)
    effect = 1.6 + 0.5 * x1
    # For a normal d with variance 1, E[sin d] = sin(mean) exp(-1 / 2), and so on.
    dose = np.sin(x1) + 0.5 * x2
    of_dose = 2 * np.sin(dose) * np.exp(-0.5)
    variance_of_dose = 2 - 2 * np.cos(2 * dose) * np.exp(-2) - of_dose**2
    untreated = 1.5 * x1 + of_dose + np.abs(x2)
    outcome = untreated + chance * effect
    within = variance_of_dose + chance * (1 - chance) * effect**2 + 2
    variance = mean(within) + mean((outcome - mean(outcome)) ** 2)
    gap = mean(untreated + effect, chance) - mean(untreated, 1 - chance)
    return {
        "full_mean": [mean(outcome)],
        "front_door": [0.8],
        "average_derivative": [mean(2 * np.cos(dose) * np.exp(-0.5)) * np.sin(0.1) / 0.1],
        "importance": [mean(variance_of_dose) / variance],
        "doubled_odds": [mean((2 * chance / (1 + chance) - chance) * effect)],
        "disparity": [0.6, gap - 0.6],
    }
