"""Nevo's demand model, with the shares inverted by a plain `while_loop`."""

from bench.jobs import _nevo

JOB = _nevo.job("a plain `while_loop`", _nevo.by_loop)
