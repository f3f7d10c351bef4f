"""Takes a snapshot of an unmodified app, and starts a new copy from one.

`image` does both. A new copy loads the app as usual, and the old data is laid over that.

- Data: `encoding` makes a table of `rows`, and `decoding` makes the objects again. Code goes in by
  its `names`. What was there when the app had `loaded` is filled in place. `recipes` has the kinds
  that `pickle` refuses.
- Threads: `threads` keeps each as the `frames` of its calls. `positions` finds where in its
  `sources` a call waits, and `resuming` compiles a function that goes on from there.
"""
