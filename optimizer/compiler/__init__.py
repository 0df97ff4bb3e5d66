"""Compiles the optimizers from Python to machine code, with Numba.

A method needs two things from here: `structs.struct` for its state, and `jit.compiled` for its *steps*, the
functions that work on that state. Numba is loaded only when machine code is first needed: by `backend` for
our own steps, and by `users_code` for a variant's.
"""

import time

IMPORTED_AT = time.time()
