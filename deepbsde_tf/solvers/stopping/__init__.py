"""Problems in which someone decides when to stop, and what their solvers share."""
