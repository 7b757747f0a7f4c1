"""Runs a model on devices or on an executor, returns summaries or values, and decides nothing."""
