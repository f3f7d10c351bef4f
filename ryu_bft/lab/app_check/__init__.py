"""Finding out whether a Ryu app is deterministic, without a cluster."""
