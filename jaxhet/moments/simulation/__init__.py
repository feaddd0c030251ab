"""Monte Carlo panels and histories."""
