"""Expectations of approximate models to a tolerance, in JAX."""
