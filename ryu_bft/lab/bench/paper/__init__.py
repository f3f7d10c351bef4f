"""The evaluation of Sakic and Kellerer (arXiv 1902.02519), on real switches and simulated."""
