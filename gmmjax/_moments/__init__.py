"""A moment function bound to data."""
