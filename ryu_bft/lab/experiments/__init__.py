"""Experiments: from a description to a row for each request, on real switches or simulated."""
