"""Checks that the installed Numba has the internals that `backend` relies on.

The package sets no upper bound on Numba's version, since users share their environment with other packages.
"""

import contextlib
import operator
import re
from collections.abc import Iterator

OLDEST = (0, 63)
NEWEST_TESTED = (0, 68)

# `backend` overrides or calls these. An override of one that was renamed would be silently ignored.
_INTERNALS = (
    "codegen.JITCodeLibrary._optimize_functions",
    "codegen.JITCodeLibrary._optimize_final_module",
    "codegen.JITCodeLibrary._finalize_final_module",
    "codegen.JITCPUCodegen._module_pass_manager",
    "compiler.CompileResult._rebuild",
    "compiler.CompileResult._reduce",
    "compiler.compile_extra",
)


class UnsupportedNumba(ImportError):
    """The installed Numba cannot compile our optimizers."""


@contextlib.contextmanager
def checking_numba() -> Iterator[None]:
    """Wrap a compilation of marginlab's own code, and blame any failure on Numba's version if that is untested."""
    import numba

    version = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
    if OLDEST <= version <= NEWEST_TESTED:
        yield
        return
    wanted = f"numba>={OLDEST[0]}.{OLDEST[1]},<{NEWEST_TESTED[0]}.{NEWEST_TESTED[1] + 1}"
    failure = f'marginlab does not work with Numba {numba.__version__}{{}}; run: pip install "{wanted}"'
    if version < OLDEST:
        raise UnsupportedNumba(failure.format(""))
    try:
        operator.attrgetter(*_INTERNALS)(numba.core)
        yield
    except (ImportError, AttributeError, TypeError, AssertionError, RuntimeError, numba.NumbaError) as error:
        first_line = str(error).partition("\n")[0]
        raise UnsupportedNumba(failure.format(f" ({first_line})")) from error
