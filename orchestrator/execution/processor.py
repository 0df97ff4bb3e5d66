"""Names the kind of processor, as far as it decides how NumPy and SciPy round. A trial records it in `made_by`.

Our compiled code gives the same bits everywhere. BLAS and NumPy choose their kernels by the processor, so a
trial that uses them, as `auto`'s surrogate does, may take other steps on another kind.
"""

import functools
import json
import platform

KEY = "processor"  # in a trial's `made_by`


@functools.cache
def processor() -> str:
    """Return the architecture, the kernels of BLAS, and the latest SIMD extension that NumPy uses."""
    import numpy as np
    import threadpoolctl

    kernels = {
        library.get("architecture") or library["internal_api"]
        for library in threadpoolctl.threadpool_info()
        if library["user_api"] == "blas"
    }
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found") or []
    return " ".join([platform.machine(), *sorted(kernels), *extensions[-1:]])


def with_processor(made_by: str) -> str:
    return json.dumps(json.loads(made_by or "{}") | {KEY: processor()})


def other_processor(stored: str | None, new: str | None) -> str | None:
    """Say how the processors of two runs of a trial differ, from their `made_by`, or return None if they do not."""
    then, now = (json.loads(made_by or "{}").get(KEY) for made_by in (stored, new))
    if then and now and then != now:
        return f"BLAS and NumPy round differently on this processor ({now}) than on the trial's ({then})"
    return None
