"""Estimators that are built from one or more fits."""
