"""Read from a traced program what its outputs depend on, and how."""
