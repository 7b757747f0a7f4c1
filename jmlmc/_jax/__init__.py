"""Every pass over a jaxpr, compiler option and workaround. Nothing else reads JAX's programs."""
