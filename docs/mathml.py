"""A hook for mkdocs: typeset formulas as MathML, so that the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(found: re.Match[str]) -> str:
    tag, latex = found.groups()
    display = "block" if tag == "div" else "inline"
    return f'<{tag} class="formula">{convert(html.unescape(latex), display=display)}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)
