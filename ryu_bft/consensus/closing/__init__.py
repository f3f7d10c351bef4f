"""Closing an epoch: complaints, reports and the carry rule, and PBFT on a set of reports."""
