"""A small nonlinear fit under `jax.vmap`, beside plain JAX."""

from bench.jobs import _transformed

JOB = _transformed.job("vmap", "64 fits under `jax.vmap`")
