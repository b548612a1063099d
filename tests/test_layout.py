"""Each folder imports only from the floors below it."""

import ast
from pathlib import Path

import pytest

import jaxgrad

PACKAGE = Path(jaxgrad.__file__).parent
FLOORS = [
    ["_common"],
    ["engine"],
    ["dist"],
    ["_model"],
    ["_analysis"],
    ["methods.shared", "_wrapping"],
    ["methods.events"],
    ["methods"],
    ["_running"],
    ["_bias"],
    ["_estimation"],
    ["_studies", "_steady", "_optimisation"],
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
            if name.partition(".")[0] == "jaxgrad" and room_of(name) != room:
                assert HEIGHT.get(room_of(name), len(FLOORS)) < HEIGHT[room], (path.name, name)


def test_jaxprs_are_read_in_one_folder():
    for room in set(HEIGHT) - {"_analysis"}:
        for path in files(room):
            read = {n.attr for n in ast.walk(ast.parse(path.read_text())) if hasattr(n, "attr")}
            assert not read & {"eqns", "invars", "outvars", "consts"}, path.name


def test_the_ready_made_models_use_public_names_alone():
    for path in files("models"):
        for name in imports(path):
            package, _, rest = name.partition(".")
            assert package != "jaxgrad" or rest.partition(".")[0] in jaxgrad.__all__, name
