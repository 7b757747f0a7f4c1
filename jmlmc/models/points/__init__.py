"""The points of the quasi-Monte Carlo estimators."""
