"""Northbound clients, which believe only what f + 1 replicas say."""
