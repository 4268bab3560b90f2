"""Nevo's demand model, with the shares inverted by `custom_root`."""

from bench.jobs import _nevo

JOB = _nevo.job("`custom_root`", _nevo.by_custom_root)
