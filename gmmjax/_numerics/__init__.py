"""Arrays, factorisations and rank, and implicit derivatives."""
