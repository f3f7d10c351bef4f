"""Sockets, TLS and a small event loop, shared by every kind of process."""
