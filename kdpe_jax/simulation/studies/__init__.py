"""A study's results: its measures, plots and report."""

from ._cell import Cell, Chunk
from ._measures import summarise
from ._study import Study
