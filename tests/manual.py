"""Run the manual's `python` blocks. A `text` block right after one is what it prints.

`pytest tests/manual.py` checks that. It fits real data with the default learners, so like the
notebooks it is part of building the manual. `python -m tests.manual [PAGE ...]` writes the outputs
afresh, and draws each picture whose description ends with "drawn by" and an expression.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest

import kdpe_jax as kdpe

ROOT = Path(__file__).parents[1]
_EXAMPLE = r"^```python\n(?P<code>(?s:.*?))^```\n(?:\n```text\n(?P<shown>(?s:.*?))^```\n)?"
_PICTURE = r"^!\[.*drawn by (?P<figure>.*)\]\((?P<file>.*)\)$"
_NUMBER = r"[-+]?\d[\d,]*\.?\d*(?:e[-+]\d+)?"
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


def assert_alike(printed, shown):
    """The same words. Numbers may move a little with the learners' own versions."""
    assert re.sub(_NUMBER, "", printed).split() == re.sub(_NUMBER, "", shown).split()
    new, old = (
        pd.Series([float(n.replace(",", "")) for n in re.findall(_NUMBER, text)], dtype=float)
        for text in (printed, shown)
    )
    nearby = old.abs().rolling(5, center=True, min_periods=1).max()
    assert ((new - old).abs() <= 0.1 * nearby).all(), "Run python -m tests.manual.\n" + printed


def assert_as_shown(page):
    names = {"__name__": "example"}
    whole = ""
    for example in examples(page):
        if "Warning:" in (example["shown"] or ""):  # The page is teaching how to read it.
            warnings.simplefilter("ignore", kdpe.KDPEWarning)
        whole += (printed := printed_by(example, names))
        if example["shown"] is not None:
            assert_alike(printed, example["shown"])
    assert re.search(r"\d\.\d", whole) and not re.search(r"\bnan\b|NOT CONVERGE", whole)


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_as_shown(PAGES[page])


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
