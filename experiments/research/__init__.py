"""The paper's theorems, and variants of its method."""
