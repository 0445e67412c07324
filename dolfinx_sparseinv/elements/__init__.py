"""Cells and elements as data, which the grid, the masses and the solvers all read."""
