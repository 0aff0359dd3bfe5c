"""Compiling hot loops with numba, and the loops that several solvers share."""
