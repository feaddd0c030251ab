"""Fast, differentiable heterogeneous-agent macroeconomics in JAX."""
