"""Checks that a cluster's node has the packages that the driver has. Importing this module needs none of them."""

import functools
import importlib
from collections.abc import Iterable
from importlib import metadata

_ALWAYS = ("numba", "numpy", "pyarrow", "scipy")
# Any version of these will do. They are imported only when a trial needs them.
_IMPORTED_LATE = ("cloudpickle", "platformdirs", "threadpoolctl")

Requirements = tuple[tuple[str, str], ...]  # a distribution and its version


def requirements(modules: Iterable[str]) -> Requirements:
    """Return the driver's versions of marginlab's dependencies, and of the distributions behind these modules."""
    provided_by = metadata.packages_distributions()
    names = {name for module in modules for name in provided_by.get(module, [])} - {"marginlab"}
    return tuple((name, metadata.version(name)) for name in sorted({*_ALWAYS, *names}))


@functools.cache
def incompatibility(required: Requirements) -> str:
    """Say which packages are missing or different here, apart from patch releases. It is empty if none is."""
    faults = []
    for name, wanted in required:
        try:
            found = metadata.version(name)
        except metadata.PackageNotFoundError:
            faults.append(f"{name} is missing (the driver has {wanted})")
            continue
        if found.split(".")[:2] != wanted.split(".")[:2]:
            faults.append(f"{name} is {found} (the driver has {wanted})")
    if required:
        for module in _IMPORTED_LATE:
            try:
                importlib.import_module(module)
            except ImportError as error:
                faults.append(f"{module} is missing ({error})")
    return "; ".join(faults)
