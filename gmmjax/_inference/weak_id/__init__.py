"""Inference that allows for weak identification, and confidence sets."""
