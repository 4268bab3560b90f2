"""Ordinary, messy problems, each compared with an oracle: `python -m bench.messy --help`."""
