"""Run the manual's `python` blocks. A `text` block right after one is what it prints.

`python -m tests.manual [PAGE ...]` writes those outputs afresh, and draws each picture whose
description ends with "drawn by" and an expression.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
_EXAMPLE = r"^```python\n(?P<code>(?s:.*?))^```\n(?:\n```text\n(?P<shown>(?s:.*?))^```\n)?"
_PICTURE = r"^!\[.*drawn by (?P<figure>.*)\]\((?P<file>.*)\)$"
PAGES = {
    page.name: page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if re.search(_EXAMPLE, page.read_text("utf-8"), re.M)
}


def examples(page):
    return list(re.finditer(_EXAMPLE, page.read_text("utf-8"), re.M))


def printed_by(example, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(example["code"], "example", "exec"), names)
    return printed.getvalue()


def refresh(page):
    names = {"__name__": "example"}

    def again(found):
        if found["figure"]:
            eval(found["figure"], names).savefig(page.parent / found["file"], dpi=110)
            return found[0]
        output = f"\n```text\n{printed_by(found, names)}```\n"
        return f"```python\n{found['code']}```\n" + output * (found["shown"] is not None)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = re.sub(f"{_EXAMPLE}|{_PICTURE}", again, page.read_text("utf-8"), flags=re.M)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        refresh(PAGES[name])
