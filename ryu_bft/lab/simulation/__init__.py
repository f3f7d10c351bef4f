"""The production cores under a seeded clock, network and disk, watched by independent checkers."""
