"""The app's sockets, lookups and programs, which the gateway carries out for all copies at once."""
