"""A MkDocs hook that turns the manual's LaTeX into MathML, which browsers draw with no script and no network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def drawn(found):
        tag, latex = found.groups()
        if tag == "span":
            return convert(html.unescape(latex))
        return f'<div style="margin: 1em 0; font-size: 110%">{convert(html.unescape(latex), display="block")}</div>'

    return _FORMULA.sub(drawn, content)
