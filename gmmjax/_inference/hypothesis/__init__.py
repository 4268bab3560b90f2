"""Tests of restrictions, of the moment conditions and of one model against another."""
