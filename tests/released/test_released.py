"""What a release offered still works: its names, its arguments, its uniforms and its pickles."""

import json
import pickle
from pathlib import Path

import numpy as np

import jaxgrad as jg
from tests.helpers import KEY
from tests.released.interface import PINNED, interface


def accepts_every_call(now, before):
    """Arguments may be added if they have a default, and follow the old positional ones."""
    positional = [argument for argument in before if not argument.startswith("*")]
    optional = all("=" in argument for argument in set(now) - set(before))
    return now[: len(positional)] == positional and set(before) <= set(now) and optional


def test_what_counts_as_a_break():
    before = ["a", "b=1", "*c=2"]
    assert accepts_every_call(["a", "b=1", "d=0", "*e=3", "*c=2"], before)
    for now in (["b=1", "a", "*c=2"], ["a", "b=2", "*c=2"], ["a", "b=1"], [*before, "*d"]):
        assert not accepts_every_call(now, before)


def test_no_released_name_or_argument_is_gone():
    now = interface()
    for name, before in json.loads(PINNED.read_text()).items():
        assert name in now
        assert before is None or accepts_every_call(now[name], before), name


def test_nothing_is_public_by_accident():
    assert set(interface()) == set(json.loads(PINNED.read_text()))


def test_a_key_gives_the_same_uniforms():
    u = jg.uniforms(jg.models.mm1(horizon=2), 0.5, key=KEY, index=3)
    np.testing.assert_allclose(u, [[0.5604096, 0.9563575], [0.6203658, 0.9203956]], rtol=1e-6)


def test_results_pickled_by_the_first_release_open():
    stored = pickle.loads(Path(__file__).with_name("results.pickle").read_bytes())
    assert [type(result) for result, _ in stored] == [
        jg.Estimate,
        jg.Check,
        jg.Comparison,
        jg.Solution,
        jg.Study,
    ]
    for result, records in stored:
        np.testing.assert_equal(result.records(), records)
        assert repr(result)
