"""What a fit needs before it can estimate from moments that jump. Nothing is differentiated."""
