import importlib
import re
from pathlib import Path

import numpy as np
import pytest

from jaxhet.replication import gallery, global_solution

PAGE = (Path(__file__).parents[2] / "docs" / "gallery.md").read_text(encoding="utf-8")
NUMBER = re.compile(r"-?\d+\.(\d+)")


def module_of(name):
    return importlib.import_module(f"jaxhet.replication.gallery.{name.replace('-', '_')}")


@pytest.mark.parametrize("name", gallery.ENTRIES)
def test_each_entry_is_short_and_in_the_manual(name):
    lines = Path(module_of(name).__file__).read_text(encoding="utf-8").splitlines()
    assert len([line for line in lines if line.strip()]) < 60
    assert f"jaxhet replicate {name}`" in PAGE


@pytest.mark.slow
@pytest.mark.parametrize("name", gallery.ENTRIES)
def test_the_manual_shows_what_each_entry_computes(name):
    (_, *rows), _ = module_of(name).results()
    section = PAGE[: PAGE.index(f"images/gallery/{name}.png")].rpartition("---|\n")[2].partition("\n\n")[0]
    computed, shown = (list(NUMBER.finditer(text)) for text in (" ".join(map(" ".join, rows)), section))
    assert len(computed) == len(shown) > 0
    for ours, theirs in zip(computed, shown, strict=True):
        assert float(ours[0]) == pytest.approx(float(theirs[0]), abs=1.01 * 10 ** -len(theirs[1]))


@pytest.mark.slow
def test_the_global_solution_agrees_with_perturbation():
    found = global_solution.ergodic_moments()
    np.testing.assert_allclose([found["K"][0], found["gini"][0]], [-0.014, -0.019], atol=0.02)
    np.testing.assert_allclose([found["K"][1], found["gini"][1]], [2.21, 0.88], atol=0.06)
