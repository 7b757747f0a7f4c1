"""A user's own meshes: reading and checking them, white noise, and the samplers that use them."""
