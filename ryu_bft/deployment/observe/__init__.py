"""What a running process shows to its operator: logs, metrics, health, and a clean exit."""
