"""Ways round faults of JAX. Each names the versions that need it."""
