"""A forked process inherits JAX's locks but not its threads, and would wait on them for ever."""

import os
import sys

_used = False
_unusable = False


def require_unforked() -> None:
    """Call this before any work in JAX or in a learner."""
    global _used
    if _unusable:
        raise RuntimeError(
            "This process was forked from one that had used JAX, which would hang here. Start "
            'workers with multiprocessing.get_context("spawn"), as a pool or as the mp_context of '
            "a ProcessPoolExecutor, or use joblib.Parallel."
        )
    _used = True


def _before_fork() -> None:
    # The user's own code may have started JAX. There is no public way to ask without starting it.
    global _used
    bridge = sys.modules.get("jax._src.xla_bridge")
    _used = _used or bool(getattr(bridge, "_backends", None))


def _after_fork() -> None:
    global _unusable
    _unusable = _used


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
