"""Running a sweep's missing trials. `runner` is the way in; only `cluster` knows Ray."""
