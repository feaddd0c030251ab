"""Large linear systems: Krylov solves and their preconditioners."""
