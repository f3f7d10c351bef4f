"""Links, their load, and the cheapest path across them."""
