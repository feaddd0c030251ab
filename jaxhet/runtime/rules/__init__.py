"""NumPy's way to compute each of JAX's common primitives. `tests/runtime/test_rules.py` compares them with XLA's."""

from jaxhet.runtime.rules import arithmetic, indexing, linear_algebra, shapes  # noqa: F401  (they register rules)
from jaxhet.runtime.rules.registry import RULES, Kernel, kernel_of, rule, unchanged

__all__ = ["RULES", "Kernel", "kernel_of", "rule", "unchanged"]
