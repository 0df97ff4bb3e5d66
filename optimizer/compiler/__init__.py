"""How our Python becomes machine code.

Methods need two things from here: `structs.struct` for their state, and `jit.compiled` for their steps.
Numba is loaded only when machine code is first needed, with `backend` or, for a variant, `users_code`.
"""

import time

IMPORTED_AT = time.time()
