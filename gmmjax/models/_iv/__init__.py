"""Linear regression with instruments, and the strength of those."""
