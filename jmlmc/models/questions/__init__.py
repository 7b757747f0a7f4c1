"""Samplers that turn a question into a mean: a rare event, a posterior, or Sobol' indices."""
