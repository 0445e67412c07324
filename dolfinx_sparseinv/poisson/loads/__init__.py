"""The right-hand side of one solve, and the checks that it has a solution."""
