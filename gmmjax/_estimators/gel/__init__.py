"""Generalised empirical likelihood, and its inner problem."""
