"""The forms in which a user writes a model, all reduced to one protocol."""
