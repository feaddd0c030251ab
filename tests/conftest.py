import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled programs are kept for the life of the process; a whole run would exhaust its memory maps."""
    yield
    jax.clear_caches()
