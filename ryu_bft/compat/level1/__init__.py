"""What exists only so that a cluster made by release 1 keeps serving until it is upgraded."""
