"""Loads and runs a user's code in isolation from other users' modules, in the planner and on workers alike.

The code runs where it was found, so that paths beside it work as they do in plain Python. If this machine
lacks those files or has different ones, it runs in a copy of them under a temporary folder.
"""

import contextlib
import importlib
import importlib.util
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, SourceFileLoader
from pathlib import Path, PurePosixPath
from types import CodeType, ModuleType
from typing import Any

from optimizer.errors import InputError, unknown
from orchestrator.usercode.contents import OUR_PACKAGES, ast_digest, content_digest, file_digest, is_installed
from orchestrator.usercode.errors import remember_source, users_errors
from orchestrator.usercode.sources import Code, module_name
from orchestrator.usercode.watching import Seen, Watcher, watching

# Names a folder that is removed when a worker's node ends, since a killed worker cannot remove its copies.
SCRATCH_VARIABLE = "_MARGINLAB_SCRATCH"


class Workspace:
    """The modules, the search path and the current folder of some users' code. It is also their import finder."""

    def __init__(self, codes: Sequence[Code], folder: str, files: Mapping[str, bytes]) -> None:
        """Prepare to run `codes`. `folder` is the driver's current one, and `files` are its data files by
        absolute path.
        """
        self._drive = Path(folder).drive
        sources = {str(Path(c.root, path)): text for c in codes for path, text in c.sources.items()}
        in_place = all(Path(path).is_file() for path in sources) and all(
            file_digest(path) == content_digest(path, content) for path, content in files.items()
        )
        scratch = os.environ.get(SCRATCH_VARIABLE)
        self._copy = None if in_place else tempfile.TemporaryDirectory(prefix="marginlab-", dir=scratch)
        self._prefix = os.path.realpath(self._copy.name) if self._copy else ""
        if self._copy:
            self._local_path(folder).mkdir(parents=True, exist_ok=True)
            for path, content in (
                {path: text.encode() for path, text in sources.items()} | dict(files)
            ).items():
                self._local_path(path).parent.mkdir(parents=True, exist_ok=True)
                self._local_path(path).write_bytes(content)
        self._folder = self._local_path(folder)
        self._roots = [str(self._local_path(code.root)) for code in codes]
        self._sources = {str(self._local_path(path)): text for path, text in sources.items()}
        self._files = {
            name: str(self._local_path(Path(code.root, path)))
            for code in codes
            for name, path in _modules(code).items()
        }
        self._packages = {
            name.rsplit(".", up)[0] for name in self._files for up in range(1, name.count(".") + 1)
        }
        self._watcher = Watcher([str(self._folder), *self._roots])
        self._first_path = [
            *self._roots,
            *(str(self._local_path(entry)) for code in codes for entry in code.search_path),
        ]
        self._path: list[str] | None = None  # sys.path, as the code has left it
        self.modules: dict[str, ModuleType] = {}  # the user's own that are loaded
        self.objects: list[Any] = []  # and those that came as pickles

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Make this workspace's modules the only users' modules in sight, since two folders may each have a
        `helper.py`.
        """
        hidden = {
            name: sys.modules.pop(name)
            for name, module in list(sys.modules.items())
            if self._would_clash(name, module)
        }
        self._outer_path = sys.path[:]
        sys.path[:] = self._path or [*self._outer_path, *self._first_path]
        sys.modules.update(self.modules)
        sys.meta_path.insert(0, self)
        # Python remembers what a folder held, and where a relative one was.
        for entry in [entry for entry in sys.path_importer_cache if not is_installed(entry)]:
            del sys.path_importer_cache[entry]
        try:
            with contextlib.chdir(self._folder if self._folder.is_dir() else "."), watching(self._watcher):
                yield
        finally:
            sys.meta_path.remove(self)
            self._path = sys.path[:]
            sys.path[:] = self._outer_path
            self.modules = {name: sys.modules.pop(name) for name in self.modules if name in sys.modules}
            sys.modules.update(hidden)

    def forget_modules(self) -> None:
        """Make the next `load` run the user's files anew. The workspace must be entered."""
        for name in self.modules:
            sys.modules.pop(name, None)
        self.modules.clear()
        self.objects.clear()
        sys.path[:] = [*self._outer_path, *self._first_path]

    def load(self, name: str, code: Code) -> Any:
        """Return the object that `name` refers to. The workspace must be entered."""
        with users_errors(f"loading {name}"):
            if code.fingerprint:
                self.objects.append(pickle.loads(code.pickled))
                return self.objects[-1]
            module = importlib.import_module(_main_name(code))
        attribute = name.rpartition(":")[2]
        if not hasattr(module, attribute):
            raise unknown(f"name in {code.main}", attribute, [key for key in vars(module) if key[0] != "_"])
        for data in code.data_names:
            for file in self._found(data, code)[:1]:
                self._watcher.read(file, perhaps_written=True)
        return getattr(module, attribute)

    def declare(self, paths: Sequence[Any], code: Code) -> None:
        """Record these files and folders as inputs, whether or not they are seen to be read. It must be entered."""
        for path in paths:
            if not (found := self._found(path, code)):
                raise InputError(f"files: there is no {path}")
            for file in [found[0]] if found[0].is_file() else filter(Path.is_file, found[0].rglob("[!.]*")):
                self._watcher.read(file, surely_input=True)
                if file != found[0]:
                    self._watcher.listed(file.parent)

    def begin_trial(self) -> None:
        self._watcher.restart_clock()

    def seen(self) -> Seen:
        """Return what the code has used, with the paths that the files have on the driver."""
        seen = self._watcher.report()
        # Python reads a source again to show a traceback, but what runs is the planned copy.
        files = {
            self._drivers_path(path): digest
            for path, digest in seen.files.items()
            if path not in self._sources
        }
        return Seen(files, set(map(self._drivers_path, seen.outputs)), seen.libraries)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Find a module for the import system, and have `_Loader` load it if it is the user's."""
        if name in self._files:
            return importlib.util.spec_from_file_location(
                name, self._files[name], loader=_Loader(name, self._files[name], self)
            )
        specs = (
            finder.find_spec(name, path, target)
            for finder in sys.meta_path
            if not isinstance(finder, Workspace)
        )
        spec = next(filter(None, specs), None)
        top = name.partition(".")[0]
        if name in self._packages and not (spec and spec.origin is None):
            spec = ModuleSpec(name, None, is_package=True)
        if spec is None or top in sys.stdlib_module_names or top in OUR_PACKAGES:
            return spec
        if not _is_reloadable(spec) or (top != name and top not in self.modules and top not in self._files):
            self._watcher.loaded_library(top)
        elif spec.origin is None:
            self.modules[name] = ModuleType(name)  # a package without a file, to be forgotten like the others
        else:
            spec.loader = _Loader(name, spec.origin, self)
        return spec

    def source_of(self, file: str) -> str:
        if file not in self._sources:
            source = importlib.util.decode_source(content := Path(file).read_bytes())
            self._watcher.imported(os.path.normpath(file), ast_digest(content))
            return source
        return self._sources[file]

    def _found(self, path: Any, code: Code) -> list[Path]:
        """Return the places where a path exists: as `open` would find it, and beside the code."""
        places = (
            Path(path),
            self._local_path(Path(code.root, code.main).parent if code.main else code.root) / path,
        )
        return [place for place in places if os.path.exists(place)]  # noqa: PTH110 (it never raises)

    def _would_clash(self, name: str, module: Any) -> bool:
        file = getattr(module, "__dict__", {}).get("__file__")
        is_near = (
            isinstance(file, str) and file.startswith(tuple(self._first_path)) and not is_installed(file)
        )
        return (
            name in self._files
            or name in self._packages
            or name in self.modules
            or (is_near and name not in ("__main__", "__mp_main__"))
        )

    def _local_path(self, path: str | Path) -> Path:
        return Path(self._prefix + str(path).removeprefix(self._drive) if self._prefix else path)

    def _drivers_path(self, path: str) -> str:
        is_copy = self._prefix and path.startswith(self._prefix)
        return self._drive + path.removeprefix(self._prefix) if is_copy else path


class _Loader(SourceFileLoader):
    """Loads a user's module from the snapshot of its source, and registers the module with the workspace."""

    def __init__(self, name: str, file: str, workspace: Workspace) -> None:
        super().__init__(name, file)
        self._workspace = workspace

    def get_code(self, name: str) -> CodeType:
        return remember_source(self.path, self._workspace.source_of(self.path))

    def exec_module(self, module: ModuleType) -> None:
        self._workspace.modules[module.__name__] = module
        super().exec_module(module)


def _is_reloadable(spec: ModuleSpec) -> bool:
    """Return whether a module is the user's and pure Python. Compiled extensions can be loaded only once."""
    places = [*(spec.submodule_search_locations or ()), *filter(None, [spec.origin])]
    if not places or any(map(is_installed, places)) or (spec.origin and not spec.origin.endswith(".py")):
        return False
    folders = spec.submodule_search_locations if spec.origin and "." not in spec.name else None
    return not any(next(Path(folder).rglob(f"*{EXTENSION_SUFFIXES[0]}"), None) for folder in folders or ())


def _main_name(code: Code) -> str:
    name = module_name(code.main)
    top = name.partition(".")[0]
    # The file's name may belong to another package, or may not be importable.
    is_usable = top not in OUR_PACKAGES and top not in sys.stdlib_module_names and code.main.count(".") == 1
    return name if is_usable else f"_users_{code.digest}"


def _modules(code: Code) -> dict[str, str]:
    """Return the path of each module in a snapshot, by name. A script also finds its neighbours by their
    plain names.
    """
    paths = {_main_name(code) if path == code.main else module_name(path): path for path in code.sources}
    folder = module_name(str(PurePosixPath(code.main).parent)) + "."
    return {name.removeprefix(folder): path for name, path in paths.items()} | paths
