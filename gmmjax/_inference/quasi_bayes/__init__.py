"""Quasi-Bayesian inference."""
