import functools
import gc
import os
import pathlib
import time

# Tests run in parallel, and on a busy machine the threads of OpenBLAS mostly wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest
import shares

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)  # or `setup` would write in the home folder

# Tests compile many programs and run each briefly. Unoptimised code compiles about eight times faster.
# Set XLA_FLAGS yourself, even to nothing, to test with the compiler's defaults.
_OLDER = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0" + (_OLDER if jax.__version_info__ < (0, 11) else "")
)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects that live long


_MAPS, _STARTED = pathlib.Path("/proc/self/maps"), time.monotonic()
_MARKERS = {
    "reference": "reference values, run by plain calls in `make test-reference` and compiled in `make test-compiled`",
    "kernels": "budgets of compiled kernels, run by `make test-compiled`",
    "usage": "slow tests of whole uses that CI runs at every commit, by `make test-usage`",
    "quick_start": "tests of the start in NumPy, skipped under --compile=always",
}
_AT_EVERY_COMMIT = ("accelerator", "kernels", "reference", "usage")  # so no share needs them


def pytest_addoption(parser):
    parser.addoption("--accelerator", action="store_true", help="trace the code that a GPU would get, and run it here")

    parser.addoption(
        "--compile",
        choices=["auto", "always"],
        default="auto",
        help="with 'always', plain calls and jh.jit compile at once, whatever a test passes to jh.setup",
    )
    parser.addoption("--share", help="keep one share of the slow tests: its number, or any text, such as a commit")
    parser.addoption("--minutes", type=float, help="skip the tests that have not started after this many minutes")


def pytest_configure(config):
    for name, meaning in _MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    if config.getoption("accelerator"):
        jax.default_backend = lambda: "gpu"
    if config.getoption("compile") == "always":
        from jaxhet.runtime.jit import settings

        pinned = property(lambda _: True, lambda *_: None)
        settings.__class__ = type("Pinned", (type(settings),), {"compile_always": pinned})


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(config, items):
    if config.getoption("share") is None:
        return
    slow = [item for item in items if item.get_closest_marker("slow")]
    slow = [item for item in slow if not any(map(item.get_closest_marker, _AT_EVERY_COMMIT))]
    named = [getattr(item.get_closest_marker("xdist_group"), "args", [None])[0] for item in slow]
    files = [f"{item.path.parent.name}/{item.path.stem}" for item in slow]
    groups = dict(zip(slow, shares.groups_of(zip(files, named, strict=True)), strict=True))
    dealt = shares.dealt(list(groups.values()))
    number = shares.number_of(config.getoption("share"), len(dealt))
    kept = {item: group for item, group in groups.items() if group in dealt[number - 1]}
    for item, group in kept.items():
        item.add_marker(pytest.mark.xdist_group(group))
        item.user_properties.append(("share", f"Share {number} of {len(dealt)} of the slow tests."))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = kept


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage searches all that has been imported


def pytest_runtest_setup(item):
    minutes = item.config.getoption("minutes")
    if minutes is not None and time.monotonic() - _STARTED > 60 * minutes:
        pytest.skip(f"not started within --minutes={minutes:g}")
    if item.get_closest_marker("quick_start") and item.config.getoption("compile") == "always":
        pytest.skip("it tests what --compile=always turns off")


def pytest_terminal_summary(terminalreporter):
    """Only the workers know which share they have run."""
    reports = [report for reports in terminalreporter.stats.values() for report in reports]
    for line in {text for x in reports for name, text in getattr(x, "user_properties", ()) if name == "share"}:
        terminalreporter.write_line(line)


def _failing_on_nan(compare):
    """NumPy's comparisons pass two NaNs, which two failed solves under `jit` give. Allow it with `equal_nan=True`."""

    @functools.wraps(compare)
    def strict(actual, desired, *arguments, equal_nan=False, **options):
        __tracebackhide__ = True
        compare(actual, desired, *arguments, **options)
        if not equal_nan and any(np.any(np.asarray(leaf) != np.asarray(leaf)) for leaf in jax.tree.leaves(actual)):
            raise AssertionError(f"Both sides hold NaN. If they should, pass equal_nan=True.\n{actual}")

    return strict


for _name in ("allclose", "almost_equal", "array_almost_equal", "array_equal", "array_less", "equal"):
    setattr(np.testing, f"assert_{_name}", _failing_on_nan(getattr(np.testing, f"assert_{_name}")))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Files share few traces, so keeping them saves no time, and takes gigabytes that are slow to search and free."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each program holds memory maps, of which Linux allows 65,530. A file that compiles much could use them all."""
    yield
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
