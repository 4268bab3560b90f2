"""Keep traced and compiled programs, in memory and on disk."""
