"""The one loop behind the sampling estimators, from checked keywords to a `Result`."""
