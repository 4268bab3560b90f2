"""2SLS with absorbed effects, on ten times the rows and firms."""

from bench.jobs import _effects

JOB = _effects.job(10_000_000, is_poisson=False, has_peer=False)
