"""The gateway: it does once what f + 1 copies of a hosted app ask of the outside world."""
