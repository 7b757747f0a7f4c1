"""Stationary Gaussian random fields on a box: set up on the host, sampled on the device."""
