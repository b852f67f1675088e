"""From a user's table to a report. Its public names are exported by `kdpe_jax`."""
