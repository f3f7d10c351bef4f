"""Judging peers: conviction on evidence, suspicion of the silent, and scores for waste."""
