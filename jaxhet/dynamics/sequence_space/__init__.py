"""The sequence space: Jacobians, perfect-foresight transitions and the likelihood."""
