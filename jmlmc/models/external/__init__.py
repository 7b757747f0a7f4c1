"""Models that JAX does not trace: ordinary Python, or a UM-Bridge server."""
