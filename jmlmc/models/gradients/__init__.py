"""The derivative of a sampler, as a sampler."""
