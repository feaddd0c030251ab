"""Interpolation, fixed points, linear solves and status. No economics lives here."""
