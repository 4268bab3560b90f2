"""Benchmarks of gmmjax beside its peers: `python -m bench --help`."""
