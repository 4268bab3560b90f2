"""Estimators made of one or more fits: minimum distance, simulation, losses and stages."""
