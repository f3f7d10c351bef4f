"""Moving flows after a failure, a drain or a change, in bounded steps."""
