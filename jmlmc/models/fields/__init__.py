"""Gaussian and lognormal random fields, for use as the data of `elliptic`."""
