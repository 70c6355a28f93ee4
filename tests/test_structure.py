"""The source stays readable: short functions, telling names and real types.

`python -m tests.test_structure PATH...` lists what is wrong in some files or folders.
"""

import ast
import collections
import re
import sys
from pathlib import Path

import jaxtyping
import numpy as np
import pytest

from hapjax.core import validity

ROOT = Path(__file__).parent.parent
MOST_LINES, MOST_LOCALS, MOST_ANY = 60, 20, 0.03
RELEASED_TWICE = {"Fit"}
VAGUE = {"Shared", "Stored", "Loaded", "Job", "Problem", "Exact", "Plan", "Chain"}


def nodes(paths, kind):
    for path in map(Path, paths):
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
            tree = ast.parse(file.read_text())
            yield from ((file, node) for node in ast.walk(tree) if isinstance(node, kind))


def n_lines(function):
    docstring = function.body[0] if ast.get_docstring(function) else None
    skipped = docstring.end_lineno - docstring.lineno + 1 if docstring else 0
    return function.end_lineno - function.lineno + 1 - skipped


def n_locals(function):
    """The names that a function and its closures assign."""
    names = (x for x in ast.walk(function) if isinstance(x, ast.Name))
    return len({name.id for name in names if isinstance(name.ctx, ast.Store)} - {"_"})


def long_functions(paths):
    return [
        f"{file}: {function.name} has {n_lines(function)} lines, {n_locals(function)} locals"
        for file, function in nodes(paths, ast.FunctionDef)
        if n_lines(function) > MOST_LINES or n_locals(function) > MOST_LOCALS
    ]


def bad_class_names(paths):
    homes = collections.defaultdict(list)
    for file, node in nodes(paths, ast.ClassDef):
        homes[node.name.lstrip("_")].append(str(file))
    return [
        f"class {name}: {', '.join(files)}"
        for name, files in homes.items()
        if name in VAGUE or (len(files) > 1 and name not in RELEASED_TWICE)
    ]


def untyped_arguments(paths):
    """The annotated arguments that mention `Any`, and the number of all."""
    typed = [(file, node) for file, node in nodes(paths, ast.arg) if node.annotation]
    loose = [
        f"{file}:{node.lineno}: {node.arg} is {ast.unparse(node.annotation)}"
        for file, node in typed
        if re.search(r"\bAny\b", ast.unparse(node.annotation))
    ]
    return loose, len(typed)


def test_functions_are_short():
    assert not long_functions(ROOT / name for name in ("hapjax", "benchmarks", "examples"))


def test_classes_have_names_of_their_own():
    assert not bad_class_names([ROOT / "hapjax"])


def test_few_arguments_are_any():
    loose, total = untyped_arguments([ROOT / "hapjax"])
    assert len(loose) <= MOST_ANY * total, loose


def test_shapes_are_checked_at_run_time():
    assert np.asarray(validity.exclusions(np.zeros((3, 1), np.int32), 2)).all()
    for wrong in (np.zeros((3, 1), np.float32), np.zeros((), np.int32)):
        with pytest.raises(jaxtyping.TypeCheckError):
            validity.exclusions(wrong, 2)


if __name__ == "__main__":
    paths = sys.argv[1:]
    loose, total = untyped_arguments(paths)
    print(*long_functions(paths), *bad_class_names(paths), *loose, sep="\n")
    print(f"{len(loose)} of {total} annotated arguments mention Any")
