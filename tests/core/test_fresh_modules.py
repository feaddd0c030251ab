"""A constant in a user's module is read afresh, wherever the module lies and however it is imported."""

import importlib
import subprocess
import sys

import pytest

MODEL = """
import jaxhet as jh
{top}

class Model(jh.Economy):
    def guess(self):
        return {{"x": 0.5}}

    def conditions(self, past, now, future, totals):
        {inside}
        return {{"x": now["x"] - {constant}}}
"""


@pytest.mark.parametrize(
    ("top", "inside", "constant"),
    [
        ("from paper import settings", "", "settings.LEVEL"),
        ("", "from paper.settings import LEVEL", "LEVEL"),
        ("", "from paper import settings", "settings.LEVEL"),
        ("", "from .settings import LEVEL", "LEVEL"),
        ("", "from . import settings", "settings.LEVEL"),
        ("", "import paper.settings", "paper.settings.LEVEL"),
        ("", "import paper.settings as settings", "settings.LEVEL"),
        ("", "from outside import level", "level()"),
    ],
)
def test_a_change_in_another_module_is_seen(tmp_path, monkeypatch, top, inside, constant):
    folder = tmp_path / "replication-packages"
    (folder / "paper").mkdir(parents=True)
    (folder / "paper" / "__init__.py").touch()
    (folder / "paper" / "settings.py").write_text("LEVEL = 1.0")
    (folder / "paper" / "model.py").write_text(MODEL.format(top=top, inside=inside, constant=constant))
    (folder / "outside.py").write_text("from paper import settings\ndef level(): return settings.LEVEL")
    monkeypatch.syspath_prepend(folder)
    try:
        model = importlib.import_module("paper.model")
        assert model.jh.equilibrium(model.Model()).values["x"] == pytest.approx(1.0)
        importlib.import_module("paper.settings").LEVEL = 1.5
        assert model.jh.equilibrium(model.Model()).values["x"] == pytest.approx(1.5)
    finally:
        for name in ("paper", "paper.model", "paper.settings", "outside"):
            sys.modules.pop(name, None)


RUN = """
import sys, jax, jaxhet as jh
jh.setup(compile="always")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
if sys.argv[1] == "patched":
    earnings = jh.ConsumptionSaving.earnings
    jh.ConsumptionSaving.earnings = lambda self, inputs: 2 * earnings(self, inputs)
income = jh.MarkovChain([0.5, 1.5], [[0.5, 0.5]] * 2)
household = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 30.0, 20))
print(jh.stationary(household, {"r": 0.02, "w": 1.0}, method=jh.Lottery()).totals()["earnings"])
"""


@pytest.mark.slow
def test_a_run_that_patches_the_library_leaves_nothing_for_a_clean_one(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    runs = [subprocess.check_output([sys.executable, "-c", RUN, kind], timeout=200) for kind in ("patched", "clean")]
    assert list((tmp_path / "jaxhet").glob("jit_*"))
    assert list(map(float, runs)) == pytest.approx([2, 1])
