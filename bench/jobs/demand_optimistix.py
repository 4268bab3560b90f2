"""Nevo's demand model, with the shares inverted by optimistix."""

from bench.jobs import _nevo

JOB = _nevo.job("optimistix", _nevo.by_optimistix)
