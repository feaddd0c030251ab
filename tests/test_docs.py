"""The README and the manual tell the truth.

The Python blocks of a page run in order, as one program. A `text` block straight after one is all that it prints.
"""

import contextlib
import io
import re
import tomllib
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import jaxhet as jh
from jaxhet import plots

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.DOTALL | re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


def printed_by(page):
    """Runs each block of `page`, and yields its match and what it printed."""
    text, names = read(page), {"__name__": __name__}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start("code"))  # so that a traceback points into the page
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(lines_before + block["code"], str(page), "exec"), names)
        pyplot.close("all")
        yield block, "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


@pytest.mark.docs
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(read(page))], ids=lambda page: page.name)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outputs = [(block["shown"], printed) for block, printed in printed_by(page) if block["shown"] is not None]
    assert [printed for _, printed in outputs] == [shown for shown, _ in outputs]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_code_or_output_escapes_the_run(page):
    blocks = list(BLOCK.finditer(read(page)))
    assert len(re.findall(r"^\s*``` *py", read(page), re.MULTILINE)) == len(blocks)
    assert read(page).count("```text") == sum(block["shown"] is not None for block in blocks)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in readme] == []


def test_every_failure_has_a_cause_and_a_remedy():
    rows = re.findall(r"^\| `([A-Z_]+)` \| [^|]+ \| [^|]+ \|$", read(ROOT / "docs/failures.md"), re.MULTILINE)
    assert sorted(rows) == sorted(status.name for status in jh.Status if status != jh.Status.OK)


@pytest.mark.parametrize(
    ("page", "module"),
    [("core", jh), ("stages", jh.stages), ("moments", jh.moments), ("models", jh.models), ("plots", plots)],
)
def test_the_reference_has_every_public_name(page, module):
    listed = re.findall(r"^::: ([\w.]+)$", read(ROOT / f"docs/api/{page}.md"), re.MULTILINE)
    expected = []
    for name in set(module.__all__) - {"moments", "models", "stages"}:
        # Where a function is named like its file, the short path would document the file.
        home = getattr(getattr(module, name), "__module__", "")
        expected.append(f"{home if home.endswith(f'.{name}') else module.__name__}.{name}")
    assert sorted(listed) == sorted(expected)


def test_the_citation_is_of_this_version():
    version = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["version"]
    assert f"\nversion: {version}\n" in read(ROOT / "CITATION.cff")
