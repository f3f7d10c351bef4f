"""The replicated state, and the transactions by which an application changes it."""
