"""The fits of `rare_event` and `posterior`. `docs/questions.md` has the methods."""
