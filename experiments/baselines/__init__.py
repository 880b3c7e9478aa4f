"""Other methods for Bermudan options under Black-Scholes, written from their papers.

Each takes a `Game` and returns a stopping rule, which `Game.price` values on fresh paths.
"""
