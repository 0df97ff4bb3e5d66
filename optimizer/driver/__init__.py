"""Driving any method: one `search`, and for `minimize` its `dispatch` to workers and its `journal`."""
