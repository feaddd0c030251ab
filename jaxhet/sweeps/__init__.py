"""Sweeps: one function over a table of parameters, with checkpoints and clusters."""
