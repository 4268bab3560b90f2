"""Tests, confidence sets and diagnostics, as functions of a result."""
