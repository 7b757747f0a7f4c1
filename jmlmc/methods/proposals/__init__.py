"""The fits that `rare_event` and `posterior` make before a run. `docs/questions.md` has the methods."""
