"""The largest sizes that jaxhet takes. They lie well above real use, and stop a slip before it fills the memory."""

from jaxhet.core.status import SolveError

# Those named like an argument apply wherever `whole_number` reads one of that name.
LIMITS = {
    "nodes": 1_000_000,
    "states": 1_500,
    "horizon": 100_000,
    "lags": 100_000,
    "periods": 100_000_000,
    "burn_in": 100_000_000,
    "histories": 10_000_000,
    "agents": 10_000_000_000,
    "batches": 1_000_000,
    "bins": 1_000,
    "chunk_size": 1_000_000,
    "the number of joint states": 20_000,
    "states x nodes": 10_000_000,
    "states x nodes x dates": 500_000_000,
    "states x nodes x ages": 100_000_000,
    "states x nodes in a perturbation": 20_000,
    "the horizon of a Jacobian": 10_000,
    "agents x dates in a panel": 1_000_000_000,
    "rows x outputs in a sweep": 1_000_000_000,
}


def check_size(name: str, size: float) -> None:
    """Refuse a size past its limit. Sizes are never traced, so this raises under `jit` too."""
    if size > LIMITS[name]:
        shown = f"{size:,.0f}" if size < 1e15 else "over 1e15"
        raise SolveError(f"Too large: {name} is {shown}, and the limit is {LIMITS[name]:,}. Use a smaller size.")
