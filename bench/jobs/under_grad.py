"""A small nonlinear fit under `jax.grad`, beside plain JAX."""

from bench.jobs import _transformed

JOB = _transformed.job("grad", "the gradient of a t-ratio")
