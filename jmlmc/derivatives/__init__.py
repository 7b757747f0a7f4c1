"""Derivatives of samplers, and estimates that JAX can transform."""
