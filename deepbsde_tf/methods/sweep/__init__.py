"""Paths of one trade, swept block by block through code that all schedules share."""
