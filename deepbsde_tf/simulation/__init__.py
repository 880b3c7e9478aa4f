"""A market with a contract: their paths, and what the networks see of them."""
