"""Families of random models with exact answers, on which the error bars are counted."""
