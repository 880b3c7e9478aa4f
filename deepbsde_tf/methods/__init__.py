"""The methods, each with its recursion, defaults, refusals and warnings."""
