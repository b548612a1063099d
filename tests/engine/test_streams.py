import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad.engine import splitmix
from jaxgrad.engine.sobol import SCRAMBLES, Sobol
from jaxgrad.engine.streams import Counters
from tests.helpers import KEY

KEY_DATA = np.array([0, 7], np.uint32)


def as_integers(word):
    high, *low = (np.asarray(leaf).astype(object) for leaf in jax.tree.leaves(word))
    return (high * 2**32 + low[0] if low else high).tolist()


def test_splitmix64_gives_its_published_sequence(precision):
    outputs = splitmix.mix(splitmix.advance(splitmix.word(1234567), jnp.arange(1, 6)))
    assert as_integers(outputs) == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]


def test_the_extreme_bits_stay_strictly_inside_the_unit_interval(precision):
    ones = np.array([0, 2**32 - 1], np.uint32)
    edge = np.finfo(precision).epsneg
    assert splitmix.to_uniform(splitmix.word(ones, ones)).tolist() == [edge, 1 - edge]


def test_replications_lie_further_apart_than_any_can_reach(precision):
    index = np.array([0, 1, 2_000_000_000], np.uint32)
    states = as_integers(Counters.from_key(KEY_DATA).replications(index).state)
    first, last = (
        (state - states[0]) * pow(splitmix.GAMMA, -1, 2**64) % 2**64 for state in states[1:]
    )
    assert first > 2**32
    assert last == first * 2_000_000_000 < 2**64 - 2**32  # so the last has not wrapped around


def test_neighbouring_positions_replications_and_forks_are_uniform_and_unrelated(precision):
    streams = Counters.from_key(KEY_DATA).replications(jnp.arange(512))
    u, forked = (np.asarray(s.block(0, 512)) for s in (streams, streams.fork(0)))
    for a, b in [(u[::2], u[1::2]), (u[:, ::2], u[:, 1::2]), (u, forked)]:
        counts = np.histogram2d(a.ravel(), b.ravel(), bins=32, range=[[0, 1]] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_both_precisions_and_both_kinds_of_key_see_the_same_uniforms():
    model = jg.Simulator(lambda theta, u: u, shape=(5,))
    single = jg.uniforms(model, 1.0, key=jax.random.PRNGKey(0), index=3)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jg.uniforms(model, 1.0, key=KEY, index=3), single, atol=2**-23)


@pytest.mark.slow
def test_sobol_points_have_one_in_each_stratum_of_each_coordinate(precision):
    scheme = Sobol.for_size(KEY_DATA, dimension=7, n=64 * SCRAMBLES)
    points = scheme.fold(scheme.streams(jnp.arange(64, dtype=jnp.uint32)).block(0, 7))
    assert (np.sort(np.floor(points * 64), axis=-1) == np.arange(64)).all()
    assert len(np.unique(points[0, :, 0])) == SCRAMBLES
    scipy = stats.qmc.Sobol(7, bits=30, rng=np.random.default_rng([0, 7, 0])).random(64)
    np.testing.assert_allclose(points[:, 0].T, scipy, atol=2**-23)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_uniforms_replays_the_replications_of_an_estimate(sampling):
    model = jg.Simulator(lambda theta, u: theta * u[0] ** 2 * u[1], shape=(2,))
    est = jg.estimate(model, 2.0, key=KEY, n=32, sampling=sampling, check=False)
    replayed = [
        model(2.0, jg.uniforms(model, 2.0, key=KEY, index=i, sampling=sampling)) for i in range(32)
    ]
    assert est.value == pytest.approx(np.mean(replayed), rel=1e-5)
