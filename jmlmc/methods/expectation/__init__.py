"""`expectation`: an estimate with fixed counts, as a function that JAX can transform."""
