"""Reads the source of a user's `FILE.py:NAME` or `package.module:NAME`, with the helpers that it imports by name.

The sources are read once, here. That copy is what is hashed into the trials' ids, sent to the
workers and stored, so a file that is edited during a sweep cannot change it. Helpers that only running
the code reveals are found by `watching`.
"""

import ast
import contextlib
import importlib.util
import json
import symtable
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePath, PurePosixPath

from optimizer.errors import InputError
from orchestrator.usercode.contents import OUR_PACKAGES, ast_digest, short_hash

MAX_BYTES = 20_000_000

# Libraries read these in C, where no hook sees it.
_DATA_SUFFIXES = (".arrow", ".csv", ".duckdb", ".feather", ".h5", ".hdf5", ".nc", ".onnx", ".parquet", ".tsv")


@dataclass(frozen=True)
class Code:
    """A snapshot of the code of a user's problem or optimizer. Its fields are stored under these names."""

    root: str  # the folder that it was read from
    main: str  # the path of the module that was named; empty for an object
    sources: dict[str, str]  # by path below the root
    # An object that was handed over in Python has no file. It is a pickle, which is stored apart.
    fingerprint: str | None = None
    search_path: list[str] = field(default_factory=list)
    pickled: bytes = field(default=b"", repr=False, compare=False)

    @cached_property
    def digest(self) -> str:
        """A digest that ignores comments and layout."""
        digests = {path: ast_digest(source) for path, source in self.sources.items()}
        return self.fingerprint or short_hash(json.dumps(digests, sort_keys=True).encode())

    @cached_property
    def data_names(self) -> set[str]:
        """The string constants that look like paths of data files, also where several are joined into one."""
        nodes = (node for source in self.sources.values() for node in ast.walk(ast.parse(source)))
        paths = ("/".join(_constant_tail(node)) for node in nodes)
        return {path for path in paths if path.endswith(_DATA_SUFFIXES)}


def _constant_tail(node: ast.AST) -> list[str]:
    """Return the string constants that end a path, such as "data" and "a.csv" in `here / "data" / "a.csv"`."""
    pieces = [node]
    while isinstance(first := pieces[0], ast.BinOp) and isinstance(first.op, ast.Div):
        pieces[:1] = first.left, first.right
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("join", "joinpath", "Path")):
        pieces = list(node.args)
    tail: list[str] = []
    for piece in reversed(pieces):
        if not (isinstance(piece, ast.Constant) and isinstance(piece.value, str)):
            break
        tail.insert(0, piece.value)
    return tail


def is_users(name: str) -> bool:
    """Return whether the name of a problem or an optimizer refers to a user's code."""
    return ":" in name


def portable_name(name: str) -> str:
    """Return a name without its folder, which differs between machines and does not change the code."""
    return PurePath(name).name if is_users(name) else name


def module_name(path: str) -> str:
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _holds_installed_packages(root: Path) -> bool:
    """Return whether the modules in this folder are separate libraries, and not each other's helpers."""
    return root.name in ("site-packages", "dist-packages")


def find_code(name: str, folders: list[Path]) -> Code:
    """Find the file that a name refers to, in these folders or among the installed packages, and read it."""
    where = name.rpartition(":")[0]
    if where.endswith(".py"):
        file = next((f for folder in folders if (f := folder / Path(where).expanduser()).is_file()), None)
        if file is None:
            raise InputError(f"there is no file {where} in {' or '.join(dict.fromkeys(map(str, folders)))}")
        root = file.resolve().parent
        # A file in a package needs the package, for its relative imports.
        while (root / "__init__.py").is_file() and root.name not in OUR_PACKAGES:
            root = root.parent
        return _gather(root, file.resolve().relative_to(root).as_posix())
    if not all(part.isidentifier() for part in where.split(".")):
        raise InputError(f"{name!r} is neither FILE.py:NAME nor package.module:NAME")
    for root in (*folders, *_installed_in(where.partition(".")[0])):
        if path := _path_of(root, where):
            return _gather(root, path)
    raise InputError(f"there is no module {where} in {folders[0]} or among the installed packages")


def _gather(root: Path, main: str) -> Code:
    """Read `main` and whatever it imports from below `root`, also within functions."""
    package = module_name(main).partition(".")[0]
    among_installed = _holds_installed_packages(root)
    sources: dict[str, str] = {}
    pending = [main]
    while pending:
        path = pending.pop()
        if path in sources:
            continue
        try:
            sources[path] = importlib.util.decode_source((root / path).read_bytes())
            tree = ast.parse(sources[path], path)
        except (OSError, SyntaxError, ValueError) as error:
            raise InputError(f"cannot load {root / path}: {error}") from None
        _check_for_shadowed_module(root, path, tree)
        for module in _with_parents([module_name(path), *_imports(tree, path)]):
            top = module.partition(".")[0]
            foreign = (
                top in OUR_PACKAGES or top in sys.stdlib_module_names or (among_installed and top != package)
            )
            if not foreign and (found := _path_of(root, module)):
                pending.append(found)
    if sum(map(len, sources.values())) > MAX_BYTES:
        raise InputError(f"{main} and its helpers pass the limit of {MAX_BYTES:,} bytes")
    return Code(str(root), main, sources)


def _check_for_shadowed_module(root: Path, path: str, tree: ast.AST) -> None:
    """Refuse an import of the user's own `optimizer.py`, say, which would get our package of that name."""
    used = {ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    used.update(_imports(tree, path))
    for package in OUR_PACKAGES:
        names = {name.split(".")[1] for name in used if name.startswith(f"{package}.")}
        namesake = _path_of(root, package)
        if not names or not namesake or namesake == path or root.resolve() in _installed_in(package):
            continue
        with contextlib.suppress(OSError, SyntaxError, UnicodeError):
            table = symtable.symtable(
                importlib.util.decode_source((root / namesake).read_bytes()), namesake, "exec"
            )
            defined = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_assigned()}
            has_module = any(_path_of(root, f"{package}.{name}") for name in names)
            if names & defined or has_module:
                raise InputError(
                    f"{path} imports {package}, which is marginlab's package and not your {root / namesake}; "
                    "rename yours"
                )


def imported_packages(code: Code) -> set[str]:
    """Return the third-party packages that the code imports."""
    imports = (name for path, source in code.sources.items() for name in _imports(ast.parse(source), path))
    own = {part for path in code.sources for part in module_name(path).split(".")}
    return {name.partition(".")[0] for name in imports} - {*own, *OUR_PACKAGES, *sys.stdlib_module_names}


def _imports(tree: ast.AST, path: str) -> Iterator[str]:
    folders = PurePosixPath(path).parent.parts
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = folders[: len(folders) - node.level + 1] if node.level else ()
            names = [".".join(filter(None, (*above, node.module, alias.name))) for alias in node.names]
        else:
            continue
        yield from names
        # A script finds its neighbours by their plain names, even inside a package.
        yield from (".".join((*folders, name)) for name in names if folders)


def _with_parents(modules: list[str]) -> set[str]:
    return {name.rsplit(".", up)[0] for name in modules for up in range(name.count(".") + 1)}


def _path_of(root: Path, module: str) -> str | None:
    stem = module.replace(".", "/")
    return next((path for path in (f"{stem}/__init__.py", f"{stem}.py") if (root / path).is_file()), None)


def _installed_in(package: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:
        return []
    if spec is None:
        return []
    return [Path(place).parent for place in spec.submodule_search_locations or filter(None, [spec.origin])]
