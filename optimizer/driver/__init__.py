"""Runs any method from Python: the `search` itself, and for `minimize` its `dispatch` to workers and its
`journal`.
"""
