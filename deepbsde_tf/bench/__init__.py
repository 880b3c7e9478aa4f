"""The bench: one problem by several methods, on several grids, with several seeds."""
