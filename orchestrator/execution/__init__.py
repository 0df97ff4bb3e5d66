"""Runs the missing trials of a sweep on Ray. `runner` is the entry point, and only `cluster` imports Ray."""
