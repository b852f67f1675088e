import os

# Sharded studies need several devices, and JAX reads this once, when its backend starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# The tests are small and spend their time compiling, which optimisation only lengthens.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

with install_import_hook(["kdpe_jax.flow", "kdpe_jax.inference"], "beartype.beartype"):
    import kdpe_jax  # noqa: F401


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
