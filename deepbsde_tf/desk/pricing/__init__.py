"""Prices of trades that need no network, and what the kernel adds to the solvers."""
