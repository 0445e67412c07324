"""Coefficients, the blocks of dual cells, and the matrices made of them."""
