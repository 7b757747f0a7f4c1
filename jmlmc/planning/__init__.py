"""The host half: pure functions of small float64 tables, which never see a JAX array."""
