"""The guard: a switch's only controller, which obeys f + 1 matching replicas and nothing less."""
