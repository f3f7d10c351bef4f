"""Choosing the apps, trying them, and starting a copy's process."""
