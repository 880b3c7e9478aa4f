"""A trade's programs for the native kernel: its paths, what they pay, and the slopes of that."""
