"""The per-date subnetworks and the martingale terms. Importing these loads TensorFlow."""
