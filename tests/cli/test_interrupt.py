"""Ctrl-C ends the command although its main thread does not come back to Python."""

import signal
import subprocess
import sys

import pytest

# A replication stands in for a long solve. Its other thread gets to speak only once the call has let go of Python.
SCRIPT = """
import hashlib, signal, sys, threading, types
import jax
from jaxhet.cli import main

def stuck(folder):
    forever = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, jax.numpy.sqrt, x)).lower(2.0).compile()
    entered = threading.Event()
    threading.Thread(target=lambda: entered.wait() and print("started", flush=True)).start()
    sys.setswitchinterval(1000)
    entered.set()
    CALL

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
sys.modules["jaxhet.replication.pareto_tails"] = types.SimpleNamespace(run=stuck)
sys.exit(main())
"""
CALLS = {
    "compiled loop": "forever(2.0).block_until_ready()",
    "call that ignores signals": "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)",
}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends Ctrl-C to a whole console")
@pytest.mark.parametrize("call", CALLS)
def test_an_interrupt_ends_the_command_inside_a_long_call(call, tmp_path):
    command = [sys.executable, "-c", SCRIPT.replace("CALL", CALLS[call]), "replicate", "pareto-tails", "--no-cache"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--out", tmp_path], **pipes) as process:
        try:
            assert process.stdout.readline() == "started\n", process.stderr.read()
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert errors.count("Interrupted.") == 1 and "Traceback" not in errors
