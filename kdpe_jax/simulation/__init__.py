"""Simulation studies. Public names are in `kdpe_jax`, `.dgps`, `.baselines` and `.learners`."""
