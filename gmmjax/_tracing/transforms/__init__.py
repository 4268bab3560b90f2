"""Turn a jaxpr into another that computes the same function."""
