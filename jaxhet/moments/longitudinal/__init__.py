"""Longitudinal moments: those that follow a household over time."""
