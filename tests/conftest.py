import atexit
import gc
import os
import shutil
import subprocess
import sys
import tempfile

# Sharded studies need several devices, and JAX reads this once, when its backend starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# The tests are small and spend their time compiling, which optimisation only lengthens.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
    )
    # XLA ends the process if it has retired a flag.
    start = [sys.executable, "-c", "import jax; jax.devices()"]
    if subprocess.run(start, capture_output=True).returncode:
        os.environ["XLA_FLAGS"] = ""
# The workers, and the processes that they start, share what they compile for this run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp()
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
# Tracing makes millions of objects that live on, and each full collection visits them all.
gc.set_threshold(100_000, 50, 100)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# The workers' malloc then keeps freed memory, where it would fault each large array in afresh.
for variable, size in (("TRIM_THRESHOLD", 2**30), ("MMAP_THRESHOLD", 2**30), ("TOP_PAD", 2**26)):
    os.environ.setdefault(f"MALLOC_{variable}_", str(size))
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings
from jax.extend.backend import get_backend
from jaxtyping import install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

with install_import_hook(["kdpe_jax.flow", "kdpe_jax.inference"], "beartype.beartype"):
    from kdpe_jax.inference import _flows


@pytest.fixture(scope="module", autouse=True)
def _few_programs_held():
    """JAX keeps all that it has traced and compiled, which would grow to gigabytes a worker."""
    yield
    if len(get_backend().live_executables()) > 1000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def _optimised_programs():
    from tests.helpers import optimised

    return {name: optimised(getattr(_flows, name).__wrapped__) for name in ("_solve", "_at_end")}


@pytest.fixture
def long_flows(_optimised_programs, monkeypatch):
    """For a test whose flows run for longer than they compile. They must not be transformed."""
    for name, program in _optimised_programs.items():
        monkeypatch.setattr(_flows, name, program)


def pytest_sessionfinish():
    """pytest collects garbage many times as it ends, which would take seconds each."""
    gc.collect()
    gc.freeze()
