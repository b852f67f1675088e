import contextlib
import ctypes
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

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
# The workers and the processes that they start share what they compile, and so do later runs. JAX
# finds an entry by the program's own text, so none goes stale. The folder may be deleted.
programs = Path(__file__).parents[1] / ".pytest_cache" / "programs"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(programs))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# Tracing makes millions of objects that live on, and each full collection visits them all.
gc.set_threshold(100_000, 50, 100)
# Each worker has one core. XLA reads the last of these.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
# Each of the compiler's threads would otherwise keep a heap of its own in the workers.
os.environ.setdefault("MALLOC_ARENA_MAX", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

pytest.register_assert_rewrite("tests.closed_forms")

# The tests of a group share compiled programs, so they run together on one worker, the long groups
# first. A test belongs to the group with the longest start of its path, or of its path and name.
# A file in none is a group of its own, and goes to the first worker that is free. A worker forgets
# its programs between groups, so the largest group sets its memory.
EVERY_VERSION = "test_every_version_keeps_its_numbers_even_when_saved_again"
GROUPS = {
    "designs": ["designs/", "cli/test_main"],
    # Early, while the workers are small, for these start processes of their own.
    "processes": [
        "simulation/test_simulate",
        "simulation/test_spread",
        "estimation/test_programs",
        "nuisance/test_workers",
        "results/test_habits.py::test_a_fork",
        "test_package",
    ],
    "point": ["designs/point/"],
    "engine": ["engine/", "effects/"],
    "programs": ["programs/"],
    "learners": [
        "estimation/",
        "nuisance/",
        "results/test_habits",
        "results/test_summary.py::test_many_arms",
        "results/test_report.py::test_it_stands_alone",
        "simulation/test_baselines",
        "tables/test_subgroups",
    ],
    "flow": ["flow/"],
    "formats": ["results/test_saved_fit"],
    "newer_formats": [f"results/test_saved_fit.py::{EVERY_VERSION}[v{k}" for k in (3, 4, 5, 6)],
    "results": ["results/", "simulation/test_longitudinal", "test_docs"],
}


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # This process only hands tests to the workers.
        return
    import jax
    from hypothesis import settings
    from jaxtyping import install_import_hook

    jax.config.update("jax_numpy_rank_promotion", "raise")
    settings.register_profile(
        "quick", max_examples=8, deadline=None, derandomize=True, database=None
    )
    settings.load_profile("quick")
    with install_import_hook(["kdpe_jax.flow", "kdpe_jax.inference"], "beartype.beartype"):
        import kdpe_jax.inference  # noqa: F401
    from kdpe_jax.nuisance import _network, _network_learner
    from tests.helpers import optimised

    _network_learner._trained = optimised(_network.trained)


def group_of(item):
    name = item.nodeid.removeprefix("tests/")
    found = [(len(s), group) for group in GROUPS for s in GROUPS[group] if name.startswith(s)]
    return max(found)[1] if found else name.partition("::")[0]


@pytest.hookimpl(tryfirst=True)  # xdist reads the marks in this hook too.
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
    order = {group: place for place, group in enumerate(GROUPS)}
    items.sort(key=lambda item: order.get(group_of(item), len(order)))


def pytest_collection_finish():
    """What has been imported lives to the end, so no collection need visit it."""
    gc.freeze()


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """JAX keeps all that it has traced and compiled, which would grow to gigabytes a worker."""
    if nextitem is None or (nextitem.path, group_of(nextitem)) == (item.path, group_of(item)):
        return
    import jax
    from jax.extend.backend import get_backend
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor(reuse=True).shutdown()  # joblib's processes would idle for minutes.
    if group_of(nextitem) != group_of(item) and len(get_backend().live_executables()) > 50:
        jax.clear_caches()
        gc.collect()
    # Half of a program's memory is the text that it was compiled from, which no call needs again.
    with contextlib.suppress(ImportError):
        from jax._src.interpreters.pxla import _cached_lowering_to_hlo
        from jax._src.pjit import _pjit_lower

        _pjit_lower.cache_clear()
        _cached_lowering_to_hlo.cache_clear()
    with contextlib.suppress(OSError, AttributeError):  # Only glibc keeps what was freed.
        ctypes.CDLL("libc.so.6").malloc_trim(0)


@pytest.fixture(autouse=True)
def closed_figures():
    """pyplot keeps every figure, and warns whichever test opens the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


def pytest_sessionfinish():
    """pytest collects garbage many times as it ends, which would take seconds each."""
    gc.collect()
    gc.freeze()
