"""A MkDocs hook that turns the manual's LaTeX into MathML, which browsers draw with no script and no network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def drawn(found):
        tag, latex = found.groups()
        return f"<{tag}>{convert(html.unescape(latex), display='block' if tag == 'div' else 'inline')}</{tag}>"

    return _FORMULA.sub(drawn, content)
