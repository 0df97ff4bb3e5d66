"""Running a sweep's missing trials. `session` is the way in; only `cluster` knows Ray."""
