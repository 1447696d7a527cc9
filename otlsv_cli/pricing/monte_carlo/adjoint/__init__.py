"""The gradient of a simulated price in the surface, by a backward sweep along each path."""
