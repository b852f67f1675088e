"""Progress bars, for a person who is watching."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_DELAY = 2.0
_BEAT = 1.0
COMPILING = "the first run compiles for some seconds"


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.partition(".")[0] in ("ipykernel", "marimo")
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


@contextlib.contextmanager
def progress_bar(title: str, total: int, wanted: bool, **options: Any) -> Iterator[tqdm]:
    """A bar that appears once the work is slow, and whose clock runs through a long step."""
    shown = wanted and _is_watched()
    ended = threading.Event()
    options = {"delay": _DELAY, "miniters": 0, "leave": False} | options
    with tqdm(desc=title, total=total, disable=not shown, **options) as bar:

        def beat() -> None:
            while not ended.wait(_BEAT):
                if bar.format_dict["elapsed"] > _DELAY:
                    bar.refresh()
                    bar.delay = 0  # Or tqdm would think it unseen, and not wipe it at the end.

        clock = threading.Thread(target=beat, daemon=True)
        if shown:
            clock.start()
        try:
            yield bar
        finally:
            ended.set()
            if shown:
                clock.join()


def explain(bar: tqdm, text: str) -> None:
    """Say beside the bar what is being done."""
    bar.set_postfix_str(text, refresh=False)
