"""Optimisation under uncertainty, by runs of the estimators."""
