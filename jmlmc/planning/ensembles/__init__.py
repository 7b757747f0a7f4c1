"""Plans and estimates for models that are no hierarchy. `docs/multifidelity.md` has the method."""
