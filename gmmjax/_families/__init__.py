"""Estimators that are built from one or more fits."""

__all__: list[str] = []
