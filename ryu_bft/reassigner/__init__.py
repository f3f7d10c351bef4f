"""Which replicas serve which requesters: the ILP, its solvers, and the process that runs it."""
