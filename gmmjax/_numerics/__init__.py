"""Factorisations, Newton's method and implicit derivatives. No statistics."""
