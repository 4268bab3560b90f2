"""Simulation studies from the literature, written on the public API."""

from gmmjax.studies import panel, panel_intervals

__all__ = ["panel", "panel_intervals"]
