"""The README's examples. `tests/manual.py` and `tests/docstrings.py` check the manual's."""

from tests.manual import PAGES, assert_as_shown


def test_the_readme_prints_what_it_shows():
    assert_as_shown(PAGES["README.md"])
