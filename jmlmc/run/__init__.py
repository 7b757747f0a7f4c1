"""What surrounds every method: keywords, limits, checkpoints, Ctrl-C, progress and warnings."""
