"""Minimisers: Newton's method, regions, several starts and outside optimisers."""
