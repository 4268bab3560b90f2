"""A small nonlinear fit under `jax.jit`, beside plain JAX."""

from bench.jobs import _transformed

JOB = _transformed.job("jit", "under `jax.jit`")
