"""Panel data: its grid, and the instruments, equations and tests of a dynamic model."""
