"""A live, read-only page about a cluster, built from what f + 1 replicas say."""
