"""2SLS with two sets of absorbed effects."""

from bench.jobs import _effects

JOB = _effects.job(1_000_000, is_poisson=False)
