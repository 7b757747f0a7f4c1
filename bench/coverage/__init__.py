"""Does the interval hold, and at what price? Run: `python -m bench.coverage`."""
