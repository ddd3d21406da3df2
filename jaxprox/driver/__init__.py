"""Run a solver on a problem."""
