"""The check behind `CONVERGED`. It judges the user's problem, and knows no solver."""
