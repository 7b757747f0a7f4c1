"""Batched array programs that know nothing of estimators. Internal to jmlmc."""
