"""Files: one format for results and checkpoints. `docs/storage.md` describes it."""
