"""Curves, chains, histories, matrices and scenarios, each from its table."""
