import io
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxhet as jh
from jaxhet.core.tracing import fresh
from jaxhet.runtime import waiting


class Screen(io.StringIO):
    terminal = True

    def isatty(self):
        return self.terminal


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_first_call_says_that_it_compiles_on_a_terminal_only(terminal, monkeypatch):
    screen = Screen()
    screen.terminal = terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(waiting, "PATIENCE", 0.01)

    @fresh
    @jh.jit
    def _slow_thing(x):
        for _ in range(500 if terminal else 10):
            if "compiling" not in screen.getvalue():
                time.sleep(0.01)
        return 2 * x

    assert _slow_thing(jnp.ones(())) == 2
    shown = screen.getvalue()
    assert ("jaxhet: compiling slow thing" in shown and shown.endswith(" \r")) if terminal else shown == ""


@pytest.mark.quick_start
def test_a_long_search_shows_its_residual_and_has_no_callback(monkeypatch):
    screen = Screen()

    def wait(x):
        for _ in range(500 if x != 1 else 0):
            if "residual" not in screen.getvalue():
                time.sleep(0.01)

    class Root(jh.Economy):
        slow: bool = eqx.field(static=True)

        def guess(self):
            return {"x": 1.0}

        def conditions(self, past, now, future, totals):
            if self.slow:
                jax.debug.callback(wait, now["x"])
            return {"square": now["x"] ** 2 - 4}

    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(waiting, "PATIENCE", 0.01)
    assert abs(jh.equilibrium(Root(slow=True)).values["x"] - 2) < 1e-9
    assert "jaxhet: solving equilibrium" in screen.getvalue() and ", residual 3.0e+00" in screen.getvalue()
    jh.equilibrium(Root(slow=False))
    assert "callback" not in str(jax.make_jaxpr(lambda: jh.equilibrium(Root(slow=False)).values["x"])())
