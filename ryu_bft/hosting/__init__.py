"""Hosting unmodified Ryu apps: the replicas agree on the inputs, and each runs the real thing."""
