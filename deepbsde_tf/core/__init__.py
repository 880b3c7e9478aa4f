"""What both wings stand on: the backend, errors, limits, validated keys, grids and writes."""
