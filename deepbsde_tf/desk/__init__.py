"""The desk: what a trade needs, and an equation does not."""
