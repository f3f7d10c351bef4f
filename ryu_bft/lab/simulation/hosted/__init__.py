"""Simulations of a hosted app: the real core and relay, around a small app in this process."""
