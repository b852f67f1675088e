"""The plots that every fit has, and the hooks by which a design adds its own."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..estimation import (
    Estimands,
    Estimate,
    Null,
    computing,
    one_number,
)
from ..inference import AbstractContrast, Estimand
from ..reporting import (
    Report,
    draw_comparison,
    draw_effects,
    draw_flow,
    draw_learners,
    in_words,
    inches_of,
    relabelled,
    title_of,
    titled_figure,
)
from ._readers import AbstractLabelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AbstractPlotted(AbstractLabelled):
    @property
    @abc.abstractmethod
    def converged(self) -> bool: ...

    @abc.abstractmethod
    def _report(self, level: float) -> Report: ...

    @abc.abstractmethod
    def trace(self, estimand: Estimand | None = None) -> pd.DataFrame: ...

    @abc.abstractmethod
    def compare(self, estimand: Estimand | None = None, *, level: float = 0.95) -> pd.DataFrame: ...

    @abc.abstractmethod
    def _estimate(self, estimand: Estimands, level: float, null: Null = None) -> Estimate: ...

    def plot(
        self,
        kind: Any = "effects",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure."""
        return self._plot(kind, estimand, level, labels, width)

    def _plot(
        self,
        kind: str,
        estimand: Estimand | None,
        level: float,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        inches = inches_of(width)
        shown = self._for_readers(labels)
        if estimand is not None and shown is not self:
            estimand = shown._translated(estimand)
        return shown._figure(shown._drawing(kind, estimand, level), inches=inches)

    def _drawing(
        self, kind: str, estimand: Estimand | None, level: float
    ) -> Callable[["Figure"], None]:
        @functools.cache
        def checked() -> Estimand:
            with computing():
                return one_number(estimand, self._repeats[0], "This plot")

        of_estimand = self._plots_of(checked, level)
        banded = self._plots_at(level) | of_estimand
        plots = banded | self._plots()
        if kind == "curve" and "curves" in plots:  # Its earlier name.
            kind = "curves"
        if kind not in plots:
            raise ValueError(f"kind must be one of {list(plots)}; got {kind!r}.")
        if kind not in of_estimand and estimand is not None:
            raise ValueError(f"Only the plots {list(of_estimand)} take an estimand. Leave it out.")
        if kind not in banded and level != 0.95:
            raise ValueError(f"Only the plots {list(banded)} take a level. Leave it out.")
        return plots[kind]

    def _plots_at(self, level: float) -> dict[str, Callable[["Figure"], None]]:
        """Those that take a confidence level and no estimand."""
        return {"effects": lambda figure: draw_effects(figure, self._plotted(level))}

    def _plotted(self, level: float) -> list[Estimate]:
        return self._report(level).estimates

    def _figure(
        self, draw: Callable[["Figure"], None], converged: bool = True, inches: float | None = None
    ) -> "Figure":
        """An analysis that was made from the table's own names gets the labels once it is drawn."""
        shown = self._for_readers()
        title = title_of(shown._wording, shown._settings)

        def labelled(figure: "Figure") -> None:
            draw(figure)
            if shown is not self and shown._labels.described:
                relabelled(figure, shown._labels, self._repeats[0].data.arm_name)

        return titled_figure(labelled, title, converged and self.converged, inches=inches)

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        return {
            "learners": lambda figure: draw_learners(figure, self._repeats[0].predictions.scores),
        }

    def _plots_of(
        self, estimand: Callable[[], Estimand], level: float
    ) -> dict[str, Callable[["Figure"], None]]:
        def flow(figure: "Figure") -> None:
            final = self._estimate(estimand(), level)
            draw_flow(figure, self.trace(estimand()), final, self._describe(estimand()))

        def compared(figure: "Figure") -> None:
            table = self.compare(estimand(), level=level)
            draw_comparison(figure, table, estimand(), self._describe(estimand()), level)

        return {"compare": compared, "flow": flow}

    def _describe(self, estimand: Estimand) -> str:
        if not isinstance(estimand, AbstractContrast):
            return in_words(estimand, self._wording)
        treated, control = estimand.arms(self._repeats[0].view)
        kind = in_words(dataclasses.replace(estimand, treated=None, control=None), self._wording)
        return f"{kind}, {treated} against {control}"
