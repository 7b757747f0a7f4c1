"""Classical variance reduction, as samplers around samplers."""
