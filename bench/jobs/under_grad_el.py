"""The gradient of a t-ratio from a small nonlinear EL fit."""

from bench.jobs import _transformed

JOB = _transformed.job("grad", "with a gradient", method="el")
