"""Where work runs: the Ray session, its nodes, the pool of actors, and typed jobs."""
