"""Simulation studies from the literature, written on the public API."""
