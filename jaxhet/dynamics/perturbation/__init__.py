"""Perturbation in the state space, to third order."""
