"""A small nonlinear CUE fit under `jax.jit`."""

from bench.jobs import _transformed

JOB = _transformed.job("jit", "under `jax.jit`", method="cue")
