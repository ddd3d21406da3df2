"""When a point counts as a solution."""
