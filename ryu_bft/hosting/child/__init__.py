"""The process that runs the app: a real Ryu or os-ken, with our sockets, clock and randomness."""
