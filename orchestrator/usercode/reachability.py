"""Finds the part of a user's source files that one named object can reach, so that other edits outdate no trial.

This is a static program slice at the level of top-level statements. A statement is left out only if
running it does nothing but bind names, and no statement that stays mentions one of those. Names are
compared across all the files and whatever they are attributes of, which errs towards keeping too much.
"""

import ast
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from orchestrator.usercode.contents import OUR_PACKAGES, without_docstrings
from orchestrator.usercode.sources import Code

# With one of these, code can reach a definition without naming it.
_REFLECTIVE_FUNCTIONS = {"globals", "locals", "vars", "dir", "eval", "exec", "getattr", "__import__"}
_REFLECTIVE_NAMES = {"modules", "importlib", "inspect", "runpy", "__dict__", "__globals__", "__subclasses__"}
# With one of these, defining a class may run the user's code.
_CLASS_HOOKS = {"metaclass", "__init_subclass__", "__set_name__"}
# Calling these has no side effects. The same is assumed of names that are imported from marginlab's packages.
_PURE = {
    *("abs", "dict", "float", "int", "len", "list", "max", "min", "range", "str", "tuple", "zip"),
    *("property", "staticmethod", "classmethod", "dataclass", "cache", "lru_cache", "partial", "njit", "jit"),
    *("array", "zeros", "ones", "full", "arange", "linspace", "sqrt", "log", "exp"),
}
_IMPURE_OF_OURS = {"minimize", "run"}


class _Statement(NamedTuple):
    path: str
    text: str
    binds: frozenset[str] | None  # None if it may do more than bind names
    mentions: frozenset[str]
    is_reflective: bool


def reachable_sources(code: Code, name: str) -> dict[str, list[str]]:
    """Return by path the statements that the object `name` may depend on, without comments and docstrings."""
    return _slice(tuple(code.sources.items()), name.rpartition(":")[2])


@functools.lru_cache(256)
def _slice(sources: tuple[tuple[str, str], ...], attribute: str) -> dict[str, list[str]]:
    trees = {path: without_docstrings(ast.parse(source)) for path, source in sources}
    pure = _pure_functions(list(trees.values()))
    statements = [own for path, tree in trees.items() for own in _statements(path, tree, pure)]
    is_kept = [own.binds is None for own in statements]
    reached = {attribute}
    while True:
        reached = reached.union(
            *(own.mentions for own, kept in zip(statements, is_kept, strict=True) if kept)
        )
        now_kept = [own.binds is None or not own.binds.isdisjoint(reached) for own in statements]
        if now_kept == is_kept:
            break
        is_kept = now_kept
    kept = [own for own, is_own_kept in zip(statements, is_kept, strict=True) if is_own_kept]
    if any(own.is_reflective for own in kept) or any(own.mentions & _CLASS_HOOKS for own in statements):
        kept = statements
    found: dict[str, list[str]] = {}
    for own in kept:
        found.setdefault(own.path, []).append(own.text)
    return found


def _pure_functions(trees: list[ast.Module]) -> set[str]:
    """Return the names that are known to have no side effects, unless the user's files define them too."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    ours = {
        alias.asname or alias.name
        for node in nodes
        if isinstance(node, ast.ImportFrom) and not node.level and node.module in OUR_PACKAGES
        for alias in node.names
        if alias.name not in _IMPURE_OF_OURS
    }
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return (_PURE | ours) - defined


def _statements(path: str, tree: ast.Module, pure: set[str]) -> Iterator[_Statement]:
    for whole in tree.body:
        if (
            isinstance(whole, ast.If)
            and ast.unparse(whole.test) == "__name__ == '__main__'"
            and not whole.orelse
        ):
            continue
        for node in _one_for_each_import(whole):
            mentions = frozenset(name for inner in ast.walk(node) for name in _mentions(inner))
            called = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
            is_reflective = bool(called & _REFLECTIVE_FUNCTIONS or mentions & _REFLECTIVE_NAMES)
            yield _Statement(path, ast.unparse(node), _binds(node, pure), mentions, is_reflective)


def _one_for_each_import(node: ast.stmt) -> list[ast.stmt]:
    if isinstance(node, ast.Import):
        return [ast.Import([alias]) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [ast.ImportFrom(node.module, [alias], node.level) for alias in node.names]
    return [node]


def _mentions(node: ast.AST) -> list[str]:
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.keyword(arg=str(name)):
            return [name]
        case ast.FunctionDef(name=name) if name in _CLASS_HOOKS:
            return [name]
        case ast.alias(name=text) | ast.ImportFrom(module=str(text)) | ast.Constant(value=str(text)):
            return re.findall(r"\w+", text)
    return []


def _binds(node: ast.stmt, pure: set[str]) -> frozenset[str] | None:
    """Return the names that a statement binds, or None if it may do more than that."""
    match node:
        case ast.Import(names=[alias]) | ast.ImportFrom(names=[alias]):
            is_special = alias.name == "*" or getattr(node, "module", None) == "__future__"
            return None if is_special else frozenset([alias.asname or alias.name.partition(".")[0]])
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            names = [name]
        case ast.Assign(targets=targets) if all(isinstance(target, ast.Name) for target in targets):
            names = list(map(ast.unparse, targets))
        case ast.AnnAssign(target=ast.Name(id=name)):
            names = [name]
        case _:
            return None
    is_special = any(name.startswith("__") for name in names)  # Python itself looks those up
    return None if is_special or _has_effects(node, pure) else frozenset(names)


def _has_effects(node: ast.AST, pure: set[str]) -> bool:
    """Return whether running a definition, without calling what it defines, may change anything."""
    called = [getattr(own, "func", own) for own in getattr(node, "decorator_list", [])]
    if isinstance(node, ast.Call):
        called.append(node.func)
    if any(ast.unparse(function).rpartition(".")[2] not in pure for function in called):
        return True
    if isinstance(node, ast.NamedExpr | ast.AugAssign | ast.Global | ast.Delete):
        return True
    if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
        return True
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        return any(_has_effects(own, pure) for own in [node.args, *getattr(node, "decorator_list", [])])
    return any(_has_effects(own, pure) for own in ast.iter_child_nodes(node))
