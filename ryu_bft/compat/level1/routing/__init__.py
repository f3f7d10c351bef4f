"""The router of release 1, frozen. At level 1 every byte that it computes must stay the same.

Of the live code it uses only the public API, whose meaning no release may change.
"""
