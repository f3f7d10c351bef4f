"""Gives each copy of an app its own files, and the user what they write, once.

`calls` leads the app's paths into its `overlay`, which is filled from the `history` of the user's
files. `publishing` writes the app's changes back to those.

The app's `os` and `open` are replaced, so these modules use `posix` and `real_open`.
"""
