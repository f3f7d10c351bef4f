"""Taking a backup of a running cluster, and founding a new cluster on one."""
