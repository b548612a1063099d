"""The manual's examples run as printed, and its reference matches the code."""

import doctest
import importlib
import inspect
import math
import pkgutil
import re
from pathlib import Path

import pytest

import jaxgrad as jg
from jaxgrad import dist, models

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.\d{3,}"


def assert_reads_as(printed, shown):
    """The same text, though a long number may differ in its last digits from machine to machine."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split()
    for ours, theirs in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        assert math.isclose(float(ours), float(theirs), rel_tol=5e-3)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
def test_examples_print_what_is_shown(page, capsys):
    namespace = {}
    for code, shown in re.findall(
        r"(?s)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text()
    ):
        exec(compile(code, "example.py", "exec"), namespace)
        assert_reads_as(capsys.readouterr().out, shown)


@pytest.mark.heavy
@pytest.mark.slow
def test_docstring_examples():
    names = [
        m.name for m in pkgutil.walk_packages(jg.__path__, "jaxgrad.") if "__main__" not in m.name
    ]
    jax = importlib.import_module("jax")
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"jax": jax}) for name in names
    ]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def signature(name):
    whole = inspect.signature(getattr(jg, name))
    parameters = [p.replace(annotation=p.empty) for p in whole.parameters.values()]
    return name + str(inspect.Signature(parameters)).replace("Auto(slots=4)", "Auto()")


def test_every_public_name_is_in_the_manual_with_its_true_signature():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in set(jg.__all__) - {"dist", "models"}:
        assert f"`{name}`" in reference or f"`{signature(name)}`" in reference
    manual = " ".join(page.read_text() for page in PAGES)
    assert [
        name for name in [*models.__all__, *dist.__all__] if not re.search(rf"[`.]{name}\b", manual)
    ] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, _, anchor in (
            link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in linked.read_text().lower()
