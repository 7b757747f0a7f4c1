"""The methods, each with only its own mathematics. `run/` and `execution/` do the rest."""
