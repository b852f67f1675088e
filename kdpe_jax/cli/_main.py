"""Run a command, and report any fault in one line.

Nothing slow is imported until the arguments have been read, so help and mistakes answer at once.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from .._support import collector_paused
from ._arguments import parser, say


def main(argv: Sequence[str] | None = None, *, cache: bool = False) -> int:
    arguments = parser().parse_args(argv)
    try:
        with collector_paused():
            from ..flow import enable_cache
            from ._commands import COMMANDS

        if cache:
            # A folder that the user chose for JAX may be a remote one, which JAX itself handles.
            with contextlib.suppress(OSError, RuntimeError, ValueError):
                enable_cache()
        with warnings.catch_warnings(action="ignore"):  # Each report carries its own.
            return COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | ImportError | OSError)
        text = str(error) if expected else f"{type(error).__name__}: {error}"
        say(f"error: {' '.join(text.split())}")
        return 1


def console() -> None:
    """The `kdpe` command owns its process, so unlike the library it may change settings."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    # An empty JAX_COMPILATION_CACHE_DIR turns the cache off.
    sys.exit(main(cache=os.environ.get("JAX_COMPILATION_CACHE_DIR") != ""))
