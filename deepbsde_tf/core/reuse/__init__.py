"""The reuse of compiled code: within a process, and from one process to the next."""
