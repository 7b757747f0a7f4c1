"""Finite elements and white noise on simplicial meshes: set up on the host, sampled in JAX."""
