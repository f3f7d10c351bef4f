"""`ryu-bft demo`: the main job, told as a story."""
