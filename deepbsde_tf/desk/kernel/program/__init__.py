"""Arithmetic on paths, recorded as a program for the native kernel."""
