"""A guard for a hosted app. It relays a stream, and knows nothing of the rules."""
