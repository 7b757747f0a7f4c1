"""The device half: it takes (key, stencil, first sample, count) and returns a summary."""
