"""The methods, each with its recursion, its defaults and its refusals."""
