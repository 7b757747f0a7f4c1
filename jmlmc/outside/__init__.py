"""Samplers that JAX does not trace: ordinary Python on an executor, UM-Bridge, a batch queue."""
