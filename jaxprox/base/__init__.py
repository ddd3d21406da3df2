"""Trees, input checks, users' functions and the loop: what needs no knowledge of optimisation."""
