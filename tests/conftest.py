import os

# Tests run in parallel, and on a busy machine the threads of OpenBLAS mostly wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# Tests compile many programs and run each briefly. Unoptimised code compiles about eight times faster.
# Set XLA_FLAGS yourself, even to nothing, to test with the compiler's defaults.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled programs are kept for the life of the process; a whole run would exhaust its memory maps."""
    yield
    jax.clear_caches()
