"""Rewrites that only make a program faster."""
