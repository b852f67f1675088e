"""Simulation studies. Public names are in `kdpe_jax`, `.dgps`, `.baselines` and `.learners`."""

from ._simulate import simulate
from .studies import Study
