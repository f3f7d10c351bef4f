"""Ways for a replica to misbehave. Each wraps a correct replica and tampers with what it says."""
