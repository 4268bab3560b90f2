"""Everything that reads, rewrites or caches a jaxpr, which a release of JAX may break."""
