"""Replications in compiled batches, on local devices or a cluster."""
