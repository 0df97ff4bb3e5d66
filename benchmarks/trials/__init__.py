"""Runs one `trial` of a sweep, with its compiled `loop` and the `trace` that it records."""
