"""The control API: how operators look at a running service, and tell it what to do."""
