"""Results, tests, standard errors and their tables."""
