"""`mc`, `mlmc`, `mimc` and their QMC forms, which share one loop."""
