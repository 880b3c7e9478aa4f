"""Nonlinear equations and control problems."""
