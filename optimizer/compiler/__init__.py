"""How our Python becomes machine code.

Methods need two things from here: `structs.struct` for their state, and `jit.compiled` for their steps.
Only `backend`, `references` and `intrinsics` know Numba, which is loaded when machine code is first needed.
"""
