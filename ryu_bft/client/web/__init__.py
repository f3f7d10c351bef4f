"""HTTP for browsers and scripts: a hosted app's routes, and the router's reservations."""
