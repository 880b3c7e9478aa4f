"""Loops in Numba. Only `library` is imported where their machine code is in the cache."""
