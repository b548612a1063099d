"""Each folder imports only from the floors below it."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import jaxgrad

PACKAGE = Path(jaxgrad.__file__).parent
FLOORS = [
    ["_common"],
    ["_ir"],
    ["_native", "_native.rules", "_native.passes"],
    ["engine"],
    ["dist"],
    ["_model"],
    ["_model.events", "_analysis.abstract"],
    ["_analysis"],
    ["_transforms"],
    ["_forms", "methods.shared"],
    ["methods.jumps"],
    ["methods.events"],
    ["methods"],
    ["_running"],
    ["_diagnostics"],
    ["_rare"],
    ["_estimation"],
    ["_studies", "_steady", "_fitting", "_optimisation", "_optimisation.budget"],
]
HEIGHT = {room: height for height, rooms in enumerate(FLOORS) for room in rooms}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def files(room):
    return sorted(PACKAGE.joinpath(*room.split(".")).glob("*.py"))


def room_of(name):
    return max((r for r in HEIGHT if f"{name}.".startswith(f"jaxgrad.{r}.")), key=len, default=None)


def test_every_folder_has_a_floor_and_says_what_it_holds():
    folders = {".".join(p.parent.relative_to(PACKAGE).parts) for p in PACKAGE.rglob("*.py")}
    assert folders - {"", "models"} == set(HEIGHT)
    for room in HEIGHT:
        assert ast.get_docstring(ast.parse((files(room)[0].parent / "__init__.py").read_text()))


@pytest.mark.parametrize("room", HEIGHT)
def test_a_folder_imports_only_from_below(room):
    for path in files(room):
        for name in imports(path):
            is_within = any(
                room.startswith(r) and f".{r}" in name for r in ("_optimisation", "_native")
            )
            if name.partition(".")[0] == "jaxgrad" and room_of(name) != room and not is_within:
                assert HEIGHT.get(room_of(name), len(FLOORS)) < HEIGHT[room], (path.name, name)


def test_jaxprs_are_read_only_to_analyse_or_transform_them():
    for room in set(HEIGHT) - {"_ir", "_analysis", "_transforms", "_native", "_native.rules"}:
        for path in files(room):
            read = {n.attr for n in ast.walk(ast.parse(path.read_text())) if hasattr(n, "attr")}
            assert not read & {"eqns", "invars", "outvars", "constvars"}, path.name


def test_the_ready_made_models_use_public_names_alone():
    for path in files("models"):
        for name in imports(path):
            package, _, rest = name.partition(".")
            assert package != "jaxgrad" or rest.partition(".")[0] in jaxgrad.__all__, name


SOURCES = {
    ".".join(["jaxgrad", *path.relative_to(PACKAGE).with_suffix("").parts]): path
    for room in HEIGHT
    for path in files(room)
}


def test_there_is_no_circle_of_imports():
    graph = {
        module: {n if n in SOURCES else n.rpartition(".")[0] for n in imports(path)}
        for module, path in SOURCES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(SOURCES)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in SOURCES.values())
    names = (n.name.strip("_") for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
