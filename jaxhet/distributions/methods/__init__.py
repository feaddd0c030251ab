"""Laws of motion: how a distribution is stored, moved and integrated over."""
