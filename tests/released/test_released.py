"""What a release offered still works: its names, its arguments, its uniforms and its pickles."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxgrad as jg
from tests.helpers import KEY, assert_same, slow_but
from tests.released import store
from tests.released.interface import PINNED, interface

RELEASES = "d4c1443", "ba39038", "8f5c967"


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


def stored(release):
    return pickle.loads(Path(__file__).with_name(f"{release}.pickle").read_bytes())


@pytest.mark.parametrize(("release", "count"), [("d4c1443", 5), ("ba39038", 7), ("8f5c967", 7)])
def test_pickled_results_open_whole(release, count):
    results = stored(release)["results"]
    kinds = [jg.Estimate, jg.Check, jg.Comparison, jg.Solution, jg.Study, jg.History, jg.Solution]
    assert [type(result) for result, _ in results] == kinds[:count]
    for result, records in results:
        np.testing.assert_equal(result.records(), records)
        assert repr(result) == repr(jax.tree.map(lambda leaf: leaf, result))


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_methods_and_forms_open(release):
    methods = [jg.Auto(), jg.IPA(), jg.LR(), jg.FDC(0.1), jg.SPSA(), jg.SPA(), jg.WD()]
    assert stored(release)["methods"] == methods
    assert all(form is getattr(jg, form.__name__) for form in stored(release)["forms"])


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    former = b"cjaxgrad._bias.check\nCheck\n."
    code = f"import pickle; assert pickle.loads({former}).__name__ == 'Check'"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="a model's fingerprint follows its JAX")
@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_stored_estimate_merges_with_a_new_part(release):
    model = jg.Model(store.inputs, store.jumping)
    rest, whole = (
        jg.estimate(model, 1.0, key=KEY, n=1024 - start, start=start, method=jg.LR())
        for start in (512, 0)
    )
    assert_same(stored(release)["half"].merge(rest), whole, rtol=1e-4)


SAME_SAMPLES = [name for name in store.RUNS if name != "budget, events"]


@pytest.mark.parametrize("release", RELEASES[1:])
@pytest.mark.parametrize("name", slow_but(SAME_SAMPLES, "default", "budget"))
def test_a_run_that_was_interrupted_resumes_to_the_answer_of_its_release(name, release):
    part, answer = stored(release)["runs"][name]
    resumed = store.solve(name, state=part.state)
    assert part.status == jg.Status.INTERRUPTED
    assert resumed.theta == pytest.approx(answer, rel=1e-3)
    np.testing.assert_array_equal(resumed.trajectory[: part.steps + 1], part.trajectory)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[1:])
def test_an_interrupted_run_on_events_resumes_with_other_samples_to_the_optimum(release):
    """The mean is r + (r - 3) ** 2. The last 1,000 samples fix r to a standard error of 0.05."""
    part, _ = stored(release)["runs"]["budget, events"]
    resumed = store.solve("budget, events", state=part.state)
    assert resumed.steps > part.steps
    assert resumed.theta == pytest.approx(2.5, abs=4 * 0.05)
    np.testing.assert_array_equal(resumed.trajectory[: part.steps + 1], part.trajectory)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "adam"])
def test_a_run_of_the_first_release_resumes_too(name):
    part, answer = stored("d4c1443")["runs"][name]
    resumed = store.solve(name, state=part.state)
    assert resumed.theta == pytest.approx(answer, abs=0.01)  # the default step has changed since
    np.testing.assert_array_equal(resumed.trajectory[: part.steps + 1], part.trajectory)
