"""Time stepping for stochastic differential equations, one path at a time."""
