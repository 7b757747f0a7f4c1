"""The source of an `external` sampler, whose samples run in chunks on an executor."""
