"""A replica's part in hosting a Ryu app."""
