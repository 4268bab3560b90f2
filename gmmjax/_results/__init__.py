"""Results and tests, their summaries and tables, and how they are stored."""
