import io
import sys
import time

import jax
import jax.numpy as jnp
import pytest

from jaxhet.core import waiting
from jaxhet.core.tracing import fresh


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_first_call_says_that_it_compiles_on_a_terminal_only(terminal, monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    screen = Screen()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(waiting, "PATIENCE", 0.01)

    @fresh
    @jax.jit
    def _slow_thing(x):
        for _ in range(500 if terminal else 10):
            if "compiling" not in screen.getvalue():
                time.sleep(0.01)
        return 2 * x

    assert _slow_thing(jnp.ones(())) == 2
    shown = screen.getvalue()
    assert ("jaxhet: compiling slow thing" in shown and shown.endswith(" \r")) if terminal else shown == ""
