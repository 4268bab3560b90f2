"""Keys of `Result.details` that models write, and that summaries and tables look for."""

OBSERVATIONS = "Observations"  # of a model whose rows are units
ABSORBED = "Absorbed effects"
EFFECTIVE_F = "Effective F"
