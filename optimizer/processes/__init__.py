"""Starts child processes that end with their parent, and counts the cores that they may use."""
