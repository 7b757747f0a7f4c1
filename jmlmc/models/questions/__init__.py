"""Samplers that turn a question about a model into a mean: a rare event, a posterior, or indices."""
