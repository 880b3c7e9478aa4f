"""The per-date subnetworks, their scales and the martingale's hinges."""
