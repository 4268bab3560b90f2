"""Fixed effects that are absorbed."""
