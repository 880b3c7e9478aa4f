"""Figures and summaries of a run."""
