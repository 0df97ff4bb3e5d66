"""Importing a user's code from its copy in memory, on the driver and on workers alike."""

import contextlib
import importlib
import importlib.abc
import importlib.util
import linecache
import sys
import traceback
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

from optimizer.errors import InputError, unknown
from orchestrator.plan.user_code import OUR_PACKAGES, Code, gather, holds_installed_packages, module_name


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves one copy. Modules keep their original `__file__`, so data beside them is still found."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self.paths = {module_name(path): path for path in code.sources}
        self.main = module_name(code.main)
        top = self.main.partition(".")[0]
        if top in OUR_PACKAGES or top in sys.stdlib_module_names or code.main.count(".") > 1:
            # The name is taken, or is not one that could be imported.
            del self.paths[self.main]
            self.main = f"_users_{code.digest}"
            self.paths[self.main] = code.main
        folder = module_name(str(PurePosixPath(code.main).parent)) + "."
        for name, path in list(self.paths.items()):
            self.paths.setdefault(name.removeprefix(folder), path)
        self.packages = {
            name.rsplit(".", up)[0] for name in self.paths for up in range(1, name.count(".") + 1)
        }
        self.modules: dict[str, ModuleType] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in self.paths:
            return importlib.util.spec_from_file_location(
                name,
                Path(self.code.root, self.paths[name]),
                loader=self,
                submodule_search_locations=[] if self.paths[name].endswith("__init__.py") else None,
            )
        return ModuleSpec(name, self, is_package=True) if name in self.packages else None

    def exec_module(self, module: ModuleType) -> None:
        if path := self.paths.get(module.__name__):
            source, file = self.code.sources[path], str(module.__file__)
            linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
            exec(compile(source, file, "exec"), vars(module))

    def enter(self) -> None:
        for name in self.paths.keys() | self.packages:
            sys.modules.pop(name, None)
        sys.modules.update(self.modules)
        sys.meta_path.insert(0, self)
        sys.path.append(self.code.root)

    def leave(self) -> None:
        sys.meta_path.remove(self)
        sys.path.remove(self.code.root)
        self.modules = {n: sys.modules.pop(n) for n in self.paths.keys() | self.packages if n in sys.modules}


_importers: dict[tuple[str, str], _Importer] = {}
_active: list[_Importer] = []


def activate(codes: list[Code]) -> None:
    """Make these the only users' modules in sight: two folders may each have a `helper.py`."""
    wanted = [_importer(code) for code in codes]
    if wanted != _active:
        while _active:
            _active.pop().leave()
        for importer in wanted:
            if importer not in _active:
                importer.enter()
                _active.append(importer)


def load(name: str, code: Code) -> Any:
    """The object that `name` points at."""
    activate([code])
    with users_errors(f"loading {name}"):
        module = importlib.import_module(_importer(code).main)
    attribute = name.rpartition(":")[2]
    if not hasattr(module, attribute):
        raise unknown(f"name in {code.main}", attribute, [key for key in vars(module) if key[0] != "_"])
    return getattr(module, attribute)


def with_computed_imports(name: str, code: Code) -> Code:
    """Add the helpers that only loading reveals, such as those from `importlib.import_module`."""
    before = set(sys.modules)
    load(name, code)
    found = []
    for module in set(sys.modules) - before - _importer(code).paths.keys():
        file = getattr(sys.modules[module], "__file__", None) or ""
        path = Path(file).relative_to(code.root).as_posix() if Path(file).is_relative_to(code.root) else ""
        if module_name(path) == module and module.partition(".")[0] not in OUR_PACKAGES:
            found.append(path)
    root = Path(code.root)
    return gather(root, [code.main, *found]) if found and not holds_installed_packages(root) else code


@contextlib.contextmanager
def users_errors(doing: str) -> Iterator[None]:
    """Turn whatever a user's code raises into a message, and keep what it prints out of our data."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        raise InputError(f"{doing}: {describe_error(error)}") from None


def describe_error(error: BaseException) -> str:
    """One line, with the last place in the user's own code that the error passed through."""
    files = {str(Path(importer.code.root, path)) for importer in _active for path in importer.code.sources}
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{kind}{str(error)[:2000]}{place}"


def _importer(code: Code) -> _Importer:
    key = code.main, code.digest
    if key not in _importers:
        _importers[key] = _Importer(code)
    return _importers[key]
