"""Who the replicas are, which of them serve whom, and changing the charter."""
