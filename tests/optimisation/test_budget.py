import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad._optimisation.selection import Selector
from testbed.problems import PROBLEMS
from tests.helpers import KEY, assert_near, one_input
from tests.optimisation.test_safeguards import CLIFF, distance_from


def test_a_budget_is_all_that_a_far_optimum_needs():
    best = jg.minimize(distance_from([1000.0, -0.5]), np.array([1.0, 0.0]), key=KEY, budget=1000)
    np.testing.assert_allclose(best.theta, [1000, -0.5], rtol=0.01, atol=0.05)
    assert 980 < best.replications <= 1000
    assert (best.side_paths, best.spent[-1], len(best.spent)) == (
        0,
        best.replications,
        len(best.trajectory),
    )
    assert "replications" in repr(pickle.loads(pickle.dumps(best)))


@pytest.mark.slow
def test_a_noisy_quadratic_is_solved_nearly_as_well_as_by_the_sample_mean():
    model = jg.Keyed(lambda theta, key: jnp.sum((theta - 3 - jax.random.normal(key, (5,))) ** 2))
    found = [
        jg.minimize(model, np.full(5, 20.0), key=key, budget=2000, check=False).theta
        for key in jax.random.split(KEY, 40)
    ]
    assert np.sqrt(np.mean((np.array(found) - 3) ** 2) * 2000) < 1.5


@pytest.mark.slow
def test_every_run_that_steers_is_counted():
    """Each run leaves its theta and its uniform, once or in the copies that fill a chunk."""
    seen = set()

    def note(t, u):
        seen.update(zip(*(np.ravel(x).tolist() for x in np.broadcast_arrays(t, u)), strict=True))
        return np.zeros(np.broadcast_shapes(np.shape(t), np.shape(u)), np.float32)

    def noted(t, u):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return (t - 3 + u) ** 2 + jax.pure_callback(note, shape, t, u, vmap_method="broadcast_all")

    # With this budget a step has 4 samples, which fill their chunk.
    best = jg.minimize(
        jg.Simulator(noted, ()), 1.0, key=KEY, budget=1500, method=jg.FDC(), final_n=32
    )
    judging = 3 * 32 + 5 * 128  # the report, and the points that the status compares
    assert len(seen) - judging == best.replications <= 1500


@pytest.mark.slow
def test_jump_terms_are_chosen_and_their_side_paths_reported():
    best = jg.minimize(CLIFF, 4.0, key=KEY, budget=500)
    assert best.theta == pytest.approx(4.559, abs=0.03)
    assert 0.5 * 2 * 500 < best.side_paths < 2 * 500


def test_values_lead_off_a_flat():
    ledge = one_input(lambda t: dist.Normal(t, 0.1), lambda t, x: jnp.minimum((x - 9) ** 2, 9))
    assert jg.minimize(ledge, 2.0, key=KEY, budget=1000).theta == pytest.approx(9, abs=0.1)


def test_an_interrupted_run_resumes_to_the_same_answer(monkeypatch):
    model = distance_from(3.0)

    def solve(**options):
        return jg.minimize(model, 1.0, **{"key": KEY, "budget": 400} | options)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Selector, "select_best", interrupt)
        part = solve()
    assert part.status == jg.Status.INTERRUPTED
    assert 100 < part.replications < 300
    assert solve(state=pickle.loads(pickle.dumps(part.state))).theta == solve().theta
    with pytest.raises(ValueError, match="another budget"):
        solve(state=part.state, budget=500)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"budget": 10}, "at least 100"), ({"budget": 500, "steps": 9}, "either it or them")],
)
def test_a_bad_budget_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        jg.minimize(CLIFF, 4.0, key=KEY, **options)


@pytest.mark.slow
def test_chance_constraints_end_up_met():
    model = one_input(
        lambda t: dist.Normal(np.array([10.0, 20.0]), 2.0), lambda t, x: (x < t).all()
    )
    goal = {"objective": lambda t, met: t.sum(), "constraint": lambda t, met: 0.9 - met}
    for key in jax.random.split(KEY, 5):
        best = jg.minimize(model, np.array([12.0, 30.0]), key=key, budget=5000, **goal)
        met = stats.norm([10, 20], 2).cdf(best.theta).prod()
        assert met > 0.9 - best.constraint.value_stderr
        assert best.theta.sum() < 1.025 * (30 + 4 * stats.norm.ppf(0.9**0.5))


def long_run_cost(s, top):
    """Of an (s, S) policy in whole units, by the renewal argument."""
    demand, levels = stats.poisson(10).pmf(np.arange(200)), np.arange(top, s, -1)
    visits = np.zeros(len(levels))
    for j in range(len(levels)):
        visits[j] = ((j == 0) + demand[j:0:-1] @ visits[:j]) / (1 - demand[0])
    left = levels[:, None] - np.arange(200)
    return (64 + visits @ (np.maximum(left, -9 * left) @ demand)) / visits.sum()


@pytest.mark.long
@pytest.mark.heavy
def test_values_cross_a_staircase():
    def period(theta, level, x):
        orders = level <= theta[0]
        left = jnp.where(orders, jnp.round(theta[1]), level) - x["demand"]
        return left, 64 * orders + jnp.maximum(left, -9 * left)

    stock = jg.Chain(
        lambda t, s: {"demand": dist.Poisson(10.0)}, lambda t: 0.0, period, 200, warmup=20
    )
    assert long_run_cost(6, 40) == pytest.approx(35.02, abs=0.005)
    for key in jax.random.split(KEY, 3):
        s, top = jg.minimize(stock, np.array([15.0, 60.0]), key=key, budget=2000).theta
        assert long_run_cost(int(np.floor(s)), round(float(top))) < 35.4


STARTS = {  # SimOpt's mean at the start, and its standard error
    "CNTNEWS-1": (0, 0),
    "MM1-1": (2.7853, 0.0011),
    "SAN-1": (54.12, 0.18),
    "SSCONT-1": (620.1, 0.7),
    "IRONORECONT-1": (130_500, 4000),
    "FACSIZE-2": (0.225, 0.003),
    "NETWORK-1": (110.1, 1.1),
    "AMBULANCE-1": (16.0, 0.18),
    "DYNAMNEWS-1": (120, 0),
    "EXAMPLE-1": (8, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STARTS)
def test_the_test_bed_starts_where_simopt_does(name):
    (mean, error), problem = STARTS[name], PROBLEMS[name]()
    values = jax.vmap(problem.model, (None, 0))(
        start := np.array(problem.start, float),
        jax.random.uniform(KEY, (1024, *problem.model.shape_at(start)), minval=1e-7),
    )
    assert_near(values.mean(), values.std() / 32, mean, within=0.07 * mean, truth_error=error)
