"""The mean of one model, helped by cheaper ones that need be no hierarchy."""
