import functools
import gc
import os

# Tests run in parallel, and on a busy machine the threads of OpenBLAS mostly wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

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


def pytest_addoption(parser):
    parser.addoption("--accelerator", action="store_true", help="trace the code that a GPU would get, and run it here")


def pytest_configure(config):
    if config.getoption("accelerator"):
        jax.default_backend = lambda: "gpu"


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
    """Compiled programs are kept for the life of the process; a whole run would exhaust its memory maps."""
    yield
    jax.clear_caches()
