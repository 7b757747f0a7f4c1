"""The wait for a first answer."""
