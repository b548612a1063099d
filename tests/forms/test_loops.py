"""Functions with loops of their own, through every verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxgrad as jg
from benchmarks import as_written
from jaxgrad import dist
from jaxgrad._forms.base import problem_of
from tests.helpers import KEY, assert_grad, assert_near, assert_same, slow_but

EXACT = {
    "two_states": (0.1, 2.2074, 0.02),
    "claims": ([3.0, 1.5], [13.333, -26.667], 0.3),
    "survivors": (0.002, -3678.8, 40),
    "offspring": (1.02, 53.275, 1.5),
}


@pytest.mark.parametrize("name", slow_but(EXACT, "two_states", "survivors"))
def test_simulators_as_written_have_their_exact_gradients(name, precision):
    theta, truth, within = EXACT[name]
    model = jg.Keyed(getattr(as_written, name))
    pairs, default = (
        jg.estimate(model, np.array(theta), key=KEY, n=4096, method=method, check=False)
        for method in (jg.DPA(), jg.Auto())
    )
    assert_grad(pairs, truth, within=within)
    assert_grad(default, truth, within=3 * within)  # it may take LR, for a ninth of the work


@pytest.mark.slow
def test_a_lifted_loop_is_its_chain():
    theta, twin = np.array([200.0, 600.0]), as_written.TWINS["stock_keys"]
    lifted = jg.estimate(jg.Keyed(as_written.stock_keys), theta, key=KEY, n=1024)
    by_hand = jg.estimate(twin, theta, key=KEY, n=1024)
    assert lifted.value == pytest.approx(float(by_hand.value), rel=1e-5)
    assert_grad(lifted, by_hand.grad, within=1.2 * by_hand.grad_stderr.max())


@pytest.mark.parametrize("fn", [as_written.stock_keys, as_written.stock_total])
def test_keys_and_totals_leave_the_state(fn):
    state = problem_of(jg.Keyed(fn), np.array([200.0, 600.0])).abstract_step[0]
    assert [leaf.shape for leaf in state if leaf.dtype != bool] == [()]


def ruin(p, key):
    def play(carry):
        key, toss = random.split(carry[1])
        return carry[0] + 2 * random.bernoulli(toss, p) - 1, key

    return lax.while_loop(lambda carry: (carry[0] > 0) & (carry[0] < 5), play, (2, key))[0] == 5


def renewals(mean, key):
    def renew(carry):
        count, time = carry
        return count + 1, time + mean * random.exponential(random.fold_in(key, count))

    return lax.while_loop(lambda carry: carry[1] < 3, renew, (0, 0.0))[0]


def rejection(level, key):
    first, key = random.split(key)

    def again(carry):
        key, own = random.split(carry[1])
        return random.exponential(own), key

    return lax.while_loop(lambda carry: carry[0] < level, again, (random.exponential(first), key))[
        0
    ]


def tosses(p, key):
    """The test itself draws."""

    def goes_on(carry):
        return random.uniform(random.fold_in(key, carry)) > p

    return lax.while_loop(goes_on, lambda count: count + 1, 0)


def compound(rate, key):
    count, sizes = random.split(key)

    def add(i, total):
        return total + random.uniform(random.fold_in(sizes, i))

    return lax.fori_loop(0, random.poisson(count, rate), add, 0.0)


ENDLESS = {
    "ruin": (ruin, lambda p: (1 - ((1 - p) / p) ** 2) / (1 - ((1 - p) / p) ** 5)),
    "renewals": (renewals, lambda mean: 1 + 3 / mean),
    "rejection": (rejection, lambda level: level + 1),
    "tosses": (tosses, lambda p: 1 / p - 1),
    "compound": (compound, lambda rate: rate / 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR()], ids=repr)
@pytest.mark.parametrize("name", ENDLESS)
def test_a_while_loop_whose_end_depends_on_theta(name, method):
    fn, mean = ENDLESS[name]
    if name == "rejection" and isinstance(method, jg.LR):
        with pytest.raises(jg.NotApplicableError, match="plain noise"):
            jg.estimate(jg.Keyed(fn), 0.6, key=KEY, n=8192, method=method)
        return
    est = jg.estimate(jg.Keyed(fn), 0.6, key=KEY, n=8192, method=method)
    assert_near(est.value, est.value_stderr, mean(0.6), within=0.03)
    assert_grad(est, jax.grad(mean)(0.6), within=0.3)


def test_a_loop_that_does_not_end_is_an_error_at_its_limit():
    model = jg.Keyed(renewals, max_steps=1000)
    with pytest.raises(ValueError, match=r"test_loops.py:\d+ did not end in max_steps = 1,000"):
        jg.estimate(model, 1e-6, key=KEY, n=4)
    status = jax.jit(lambda mean: jg.estimate(model, mean, key=KEY, n=4).status)(1e-6)
    assert status == jg.Status.NON_FINITE


@pytest.mark.slow
@pytest.mark.parametrize("fn", [as_written.two_states, ruin])
def test_a_lifted_function_works_under_every_transformation(fn):
    model, thetas = jg.Keyed(fn), jnp.array([0.3, 0.4])
    plain = jg.estimate(model, 0.3, key=KEY, n=512)
    slopes = jax.jit(jax.vmap(jax.grad(jg.expectation(model, 512)), (0, None)))(thetas, KEY)
    assert slopes[0] == pytest.approx(float(plain.grad), rel=1e-4)
    mesh = jax.make_mesh((4,), ("replications",))
    assert_same(jg.estimate(model, 0.3, key=KEY, n=512, mesh=mesh), plain, rtol=1e-4)
    first = jg.estimate(model, 0.3, key=KEY, n=1, check=False)
    assert model(0.3, jg.uniforms(model, 0.3, key=KEY)) == pytest.approx(float(first.value))


@pytest.mark.slow
def test_a_while_loop_has_a_tail_mean():
    est = jg.cvar(jg.Keyed(lambda t, key: t * compound(3.0, key)), 2.0, 0.9, key=KEY, n=4096)
    assert_grad(est, est.value / 2, within=0.2, truth_error=est.value_stderr / 2)


def queue(mean, key):
    def serve(time, key):
        gap, service = random.exponential(key, (2,))
        return (time := jnp.maximum(time - gap, 0) + mean * service), time

    return lax.scan(serve, 0.0, random.split(key, 10))[1][2:].mean() + 1 / mean


@pytest.mark.slow
def test_the_steady_state_of_a_function():
    est = jg.steady_state(jg.Keyed(queue), 0.5, key=KEY, budget=10**6)
    assert_near(est.value, est.value_stderr, 3, within=0.01)
    assert_grad(est, 0, within=0.1)
    with pytest.raises(jg.NotApplicableError, match="no steady state"):
        jg.steady_state(jg.Keyed(as_written.many_resets), 5.0, key=KEY, budget=10**4)


def detached(gain, key):
    def step(x, key):
        push = -gain * x + 0.1 * random.normal(key)
        return lax.stop_gradient(x + push), x**2 + 0.1 * push**2

    return lax.scan(jax.jit(step), 1.0, random.split(key, 10))[1].sum()


@pytest.mark.slow
def test_a_detached_state_can_be_attached():
    with pytest.warns(jg.BiasWarning, match="test_loops.py.*ignore_stop_gradient=True"):
        jg.estimate(jg.Keyed(detached), 0.3, key=KEY, n=1024)
    with pytest.warns(jg.BiasWarning, match="test_loops.py.*ignore_stop_gradient=True"):
        jax.make_jaxpr(jax.grad(jg.expectation(jg.Keyed(detached))))(0.3, KEY)
    est = jg.estimate(jg.Keyed(detached, ignore_stop_gradient=True), 0.3, key=KEY, n=4096)
    assert_grad(est, -5.586, within=0.05)


@pytest.mark.filterwarnings("ignore::jaxgrad.BiasWarning")
def test_a_term_that_the_author_added_is_not_added_again():
    def with_its_score(p, key):
        heads = random.bernoulli(key, p, (20,))
        score = jnp.log(jnp.where(heads, p, 1 - p))
        return (heads * jnp.exp(score - lax.stop_gradient(score))).sum()

    assert_grad(jg.estimate(jg.Keyed(with_its_score), 0.3, key=KEY, n=4096), 20, within=0.2)


def test_the_method_names_the_line_that_keeps_a_loop_from_being_lifted():
    def median_level(theta, key):
        path = lax.scan(lambda _, z: (_, z > theta), 0, random.normal(key, (300,)))[1]
        return jnp.sort(path)[150]

    est = jax.eval_shape(lambda t: jg.estimate(jg.Keyed(median_level), t, key=KEY, n=4), 0.0)
    line = median_level.__code__.co_firstlineno + 2
    assert f"whole path is needed at test_loops.py:{line}" in est.method


def test_a_cond_under_vmap_is_no_derivative_of_the_authors():
    def fn(theta, key):
        return jax.vmap(lambda z: lax.cond(z > 0, lambda x: 1 + 0 * x, jnp.zeros_like, z))(
            theta + random.normal(key, (2,))
        ).sum()

    assert_grad(jg.estimate(jg.Keyed(fn), 0.0, key=KEY, n=256), 2 * 0.398942, within=0.01)


def walk(final, **options):
    return jg.Chain(
        lambda t, x: {"step": dist.Bernoulli(t)},
        lambda t: 0,
        lambda t, x, drawn: (x + drawn["step"], None),
        horizon=10,
        final=final,
        **{"reduce": "sum"} | options,
    )


def test_a_chain_pays_its_final_cost_once():
    est = jg.estimate(walk(lambda t, x: {"square": x**2}, warmup=2), 0.5, key=KEY, n=4096)
    assert_near(est.value, est.value_stderr, 39, within=0.5)
    assert_grad(est, 144, within=1.5)


@pytest.mark.parametrize(("level", "mean"), [(1, 1 + 1 - 0.5**10), (0, 1)])
def test_a_chain_that_stops_pays_it_then(level, mean):
    model = walk(lambda t, x: 1.0 + x, stop=lambda t, x: x >= level)
    outputs = jax.vmap(model, (None, 0))(0.5, random.uniform(KEY, (4096, 10, 1)))
    assert_near(outputs.mean(), outputs.std() / 64, mean, within=0.01)


def first_passage(at):
    """The mean number of normal steps to pass 5, and its slope in their drift."""
    grid = np.linspace(-25, 5, 1500, endpoint=False) + 0.01

    def mean(drift):
        kernel = 0.02 * stats.norm.pdf(grid - grid[:, None] - drift)
        rest = np.linalg.solve(np.eye(len(grid)) - kernel, np.ones(len(grid)))
        return 1 + 0.02 * stats.norm.pdf(grid - drift) @ rest

    return mean(at), (mean(at + 1e-4) - mean(at - 1e-4)) / 2e-4


def over_noise(drift, z):
    def step(carry):
        return carry[0] + 1, carry[1] + drift + z[carry[0]]

    return lax.while_loop(lambda carry: (carry[1] < 5) & (carry[0] < 200), step, (0, 0.0))[0]


def over_keys(drift, key):
    def step(carry):
        key, own = jax.random.split(carry[2])
        return carry[0] + 1, carry[1] + drift + jax.random.normal(own), key

    return lax.while_loop(lambda carry: carry[1] < 5, step, (0, 0.0, key))[0]


def over_many_keys(drift, key):
    def step(carry):
        keys = jax.random.split(jax.random.fold_in(key, carry[0]), 128)
        return carry[0] + 1, carry[1] + drift + jax.vmap(jax.random.normal)(keys).sum() / 128**0.5

    return lax.while_loop(lambda carry: carry[1] < 5, step, (0, 0.0))[0]


WHILE_LOOPS = {
    "over noise": jg.Keyed(lambda m, key: over_noise(m, jax.random.normal(key, (200,)))),
    "over uniforms": jg.Simulator(lambda m, u: over_noise(m, dist.Normal().icdf(u)), 200),
    "mapped": jg.Keyed(
        lambda m, key: jax.vmap(over_keys, (None, 0))(m, jax.random.split(key, 3)).mean()
    ),
    "many keys": jg.Keyed(over_many_keys),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(WHILE_LOOPS))
def test_other_ways_to_write_a_while_loop_are_lifted(name):
    est = jg.estimate(WHILE_LOOPS[name], 0.5, key=KEY, n=10_000)
    errors = [est.value_stderr, est.grad_stderr]
    assert_near([est.value, est.grad], errors, first_passage(0.5), within=1.5)


@pytest.mark.slow
def test_a_parameter_for_each_round_adds_to_its_own_entry():
    def path(pushes, key):
        def step(x, row):
            x = x / 2 + row[0] + pushes[0] + row[1]
            return x, x > 1

        return lax.scan(step, 0.0, (pushes, jax.random.normal(key, (40,))))[1].sum()

    def exact(pushes):
        decay = np.tril(0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40))))
        means = decay @ (pushes + pushes[0])
        return jax.scipy.stats.norm.sf(1, means, np.sqrt((decay**2).sum(1))).sum()

    pushes = jnp.linspace(0, 1, 40)
    est = jg.estimate(jg.Keyed(path), pushes, key=KEY, n=20_000, method=jg.DPA())
    assert_grad(est, jax.grad(exact)(pushes), within=0.1)


@pytest.mark.slow
def test_a_function_of_a_key_runs_under_the_callers_mesh():
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        est = jg.estimate(jg.Keyed(lambda m, key: jax.random.normal(key) > m), 0.5, key=KEY, n=1000)
    assert_grad(est, -stats.norm.pdf(0.5), within=1e-6)


@pytest.mark.slow
def test_a_row_of_logarithms_has_one_term_for_each_level():
    def exceedances(theta, u):
        return lax.scan(lambda total, row: (total + (row[0] > theta), None), 0.0, -jnp.log(u))[0]

    est = jg.estimate(jg.Simulator(exceedances, (14, 3)), 0.5, key=KEY, n=2048)
    assert_grad(est, -14 * np.exp(-0.5), within=0.1)
