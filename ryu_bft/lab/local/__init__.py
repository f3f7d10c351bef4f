"""`ryu-bft run`: a whole cluster on one machine, for whatever switches connect to it."""
