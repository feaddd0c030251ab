"""Interpolation, fixed points, roots and linear solves."""
