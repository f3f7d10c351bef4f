"""Commands that make a deployment and run its processes."""
