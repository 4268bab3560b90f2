"""Bases for conditional moments, and optimal instruments."""
