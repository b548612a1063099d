"""`Auto` on models that declare nothing, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy import stats

import jaxgrad as jg
from benchmarks import finding
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_near, exceedance, flat, one_input

slow = pytest.mark.slow


def case(name, fn, shape, theta, truth, route="derived levels", marks=()):
    return pytest.param(jg.Simulator(fn, shape), theta, truth, route, id=name, marks=marks)


def written_thrice(t, u):
    y = u[0] + u[1]
    return (y < t) + 2 * u[2] * (t > y) + 5 * (jnp.exp(y) >= jnp.exp(t))


def in_every_wrapper(t, u):
    coin = jax.jit(jax.checkpoint(lambda u: 1.0 * (u < t)))
    heads = lax.fori_loop(0, 2, lambda i, total: total + coin(u[i]), jax.vmap(coin)(u[2:4]).sum())
    return heads + lax.cond(u[4] < t, lambda: jnp.sqrt(t - u[4]) * 0 + coin(u[5]), lambda: 0.0)


def late_by_the_clock(t, u):
    """Rounding blurs this guard over far more than the usual distance between a level's sides."""
    return lax.scan(lambda _, u: (None, (5000 + u) - (5000 + t)), None, u)[1][0] < 0


SAMPLED = "sampled roots (slow"
CASES = [
    case("square", lambda t, u: u < t * t, (), 0.3, 0.6),
    case("floor", lambda t, u: jnp.floor(5 * t * u), (), 0.7, 2.448980),
    case("argmax", lambda t, u: jnp.argmax(u * jnp.array([t, 1, 1])) == 0, 3, 0.7, 0.466667),
    case(
        "renewals",
        lambda t, u: (jnp.cumsum(-t * jnp.log(u)) < 2).sum(),
        20,
        0.7,
        -4.081633,
        marks=slow,
    ),
    case("disc", lambda t, u: ((u - 0.5) ** 2).sum() < t * t, 2, 0.3, 1.884956, SAMPLED),
    case("max", lambda t, u: jnp.max(-jnp.log(u)) > t, 3, 1.0, -0.440988, marks=slow),
    case("sine", lambda t, u: jnp.sin(20 * u) > t, (), 0.3, -0.366900, SAMPLED, slow),
    case("thrice", written_thrice, 3, 0.6, -1.8),
    case("flat", lambda t, u: jnp.maximum(t * u[0] - u[1], 0) == 0, 2, 0.6, -0.5, marks=slow),
    case("wrappers", in_every_wrapper, 6, 0.4, 4.8, marks=slow),
    case("blurred", late_by_the_clock, 2, 0.3, 1.0, marks=slow),
    case("sign", lambda t, u: jnp.sign(t - u) + (t - u) / jnp.abs(t - u), (), 0.3, 4.0, marks=slow),
    case("pole", lambda t, u: 1 / (u - t) > 5, (), 0.9, -1.0, SAMPLED, slow),
    case(
        "ceil and cast",
        lambda t, u: jnp.ceil(t + u) + (t + 2 * u).astype(int),
        (),
        0.3,
        2.0,
        marks=slow,
    ),
    case("remainder", lambda t, u: (t + u) % 0.5 + (t + u) // 0.25, (), 0.3, 4.0, marks=slow),
    case(
        "argsort",
        lambda t, u: jnp.argsort(u * jnp.array([t, 1, 1]))[2] == 0,
        3,
        0.7,
        0.466667,
        marks=slow,
    ),
    case(
        "top_k",
        lambda t, u: lax.top_k(u * jnp.array([t, 1, 1]), 2)[1][0] == 0,
        3,
        0.7,
        0.466667,
        marks=slow,
    ),
    case(
        "searchsorted",
        lambda t, u: jnp.searchsorted(t * np.arange(1, 4), u),
        (),
        0.2,
        -6.0,
        marks=slow,
    ),
    case(
        "tie of products",
        lambda t, u: (x := 3 * t * u[0]) >= jnp.maximum(x, u[1]),
        2,
        0.2,
        1.5,
        marks=slow,
    ),
    case("weak input", lambda t, u: u[0] + 1e-6 * u[1] < t, 2, 0.3, 1.0, marks=slow),
    case(
        "log of a negative",
        lambda t, u: (u > 0.5) & (jnp.log(u - 0.5) < t),
        (),
        -1.0,
        0.367879,
        marks=slow,
    ),
    case(
        "root of a negative",
        lambda t, u: (u > 0.5) & (jnp.sqrt(u - 0.5) < t),
        (),
        0.4,
        0.8,
        marks=slow,
    ),
    case("many coins", lambda t, u: (u < t).sum(), 200, 0.3, 200.0, marks=slow),
]


@pytest.mark.parametrize(("model", "theta", "truth", "route"), CASES)
def test_each_kind_of_decision(model, theta, truth, route):
    est = jg.estimate(model, theta, key=KEY, n=8192, progress=False)
    assert_grad(est, truth, within=0.03 * abs(truth))
    assert route in est.method


def test_under_jit_vmap_and_grad_in_both_precisions(precision):
    slopes = jax.jit(jax.vmap(jax.grad(jg.expectation(exceedance(), n=8)), (0, None)))
    np.testing.assert_allclose(slopes(np.array([0.0, 2.0]), KEY), stats.norm.pdf([0.5, 1.5]), 1e-4)


def walk(step, init=0.0, horizon=3):
    return jg.Chain(lambda t, y: {"x": dist.Normal()}, lambda t: init, step, horizon, reduce="sum")


PDF = stats.norm.pdf
BRANCHES = {
    "a decision in a branch": (
        lambda t, z: lax.cond(z > 0, lambda: jnp.sqrt(z) > t, lambda: False),
        -PDF(0.25),
    ),
    "a decision on either branch": (
        lambda t, z: lax.cond(z > 0, lambda: z, lambda: -2 * z) > t,
        -PDF(0.5) - PDF(0.25) / 2,
    ),
    "a staircase in a branch": (
        lambda t, z: lax.cond(z > 0, lambda: jnp.floor(z + t), lambda: 0.0),
        PDF(np.arange(9) + 0.5).sum(),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BRANCHES)
def test_a_level_is_found_from_a_draw_that_takes_the_other_branch(name):
    decide, truth = BRANCHES[name]
    model = walk(lambda t, y, x: (y, decide(t, x["x"])), horizon=2)
    assert_grad(jg.estimate(model, 0.5, key=KEY, n=4096, check=False), 2 * truth, within=0.02)
    # So many parameters are differentiated in reverse mode.
    wide = walk(lambda t, y, x: (y, decide(t.sum(), x["x"])), horizon=2)
    est = jg.estimate(wide, np.full(32, 1 / 64), key=KEY, n=4096, check=False)
    assert_grad(est, np.full(32, 2 * truth), within=0.02)


def test_a_condition_on_an_earlier_steps_draw():
    late = walk(lambda t, y, x: ((y[1], y[1] + x["x"]), y[0] > t), (0.0, 0.0), horizon=4)
    est = jg.estimate(late, 0.5, key=KEY, n=4096)
    assert_grad(est, -stats.norm.pdf(0.5, scale=[1, 2**0.5]).sum(), within=0.003)
    assert "derived levels for 'x'" in est.method


@slow
def test_a_state_that_is_absorbed():
    def step(t, alive, x):
        return (alive := alive & (x["x"] < t)), alive & (x["x"] < t)

    truth = (np.arange(1, 4) * stats.norm.cdf(0.5) ** np.arange(3)).sum() * stats.norm.pdf(0.5)
    assert_grad(jg.estimate(walk(step, True), 0.5, key=KEY, n=4096), truth, within=0.02)


def disguised(x):
    """This is x, but the analysis cannot prove that it rises, so no piece of it has a level."""
    return x * (1 + x * x) / (1 + x * x)


RECORD = walk(lambda t, best, x: (best := jnp.maximum(best, disguised(x["x"])), best > t), -9.0)
RECORD_SLOPE = -(np.arange(1, 4) * stats.norm.cdf(0.5) ** np.arange(3)).sum() * stats.norm.pdf(0.5)


@slow
def test_a_pivot_that_lies_any_number_of_steps_back(precision):
    est = jg.estimate(RECORD, 0.5, key=KEY, n=4096, progress=False)
    assert_grad(est, RECORD_SLOPE, within=0.04)
    assert SAMPLED in est.method
    with pytest.raises(jg.NotApplicableError, match="several runs"):
        jg.estimate_from_data(RECORD, 0.5, {"x": np.zeros(100)})


def test_scores_come_before_sampled_roots():
    shifted = RECORD.replace(
        inputs=lambda t, best: {"x": dist.Normal(-t)},
        step=lambda t, best, x: RECORD.step(0.0, best, x),
    )
    est = jg.estimate(shifted, 0.5, key=KEY, n=20_000)
    assert_grad(est, RECORD_SLOPE, within=0.02)
    assert est.method.startswith("Auto: LR, as no level can be derived at test_finding.py:")


@slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.SPA("left"), jg.APA(), jg.WD()], ids=repr)
def test_every_jump_method_samples_roots_along_a_chain(method):
    band = jg.Chain(
        inputs=lambda t, y: {"x": dist.Normal(t, 1.0)},
        init=lambda t: 0.0,
        step=lambda t, y, x: (y := y + x["x"], y**2 < t),
        horizon=3,
    )

    def exact(t, k=np.arange(1, 4)):  # noqa: B008
        cdf = jax.scipy.stats.norm.cdf
        return (cdf(t**0.5, k * t, k**0.5) - cdf(-(t**0.5), k * t, k**0.5)).mean()

    est = jg.estimate(band, 0.3, key=KEY, n=8192, method=method, progress=False)
    assert_grad(est, jax.grad(exact)(0.3), within=0.02)


@slow
@pytest.mark.parametrize("law", [dist.Normal, dist.Logistic], ids=["derived", "sampled"])
def test_a_network_as_theta_in_reverse_mode(law):
    def threshold(theta):
        return jax.nn.relu(theta["w"] @ np.ones(4)) @ theta["v"]

    def step(theta, y, x):
        return y, (x["x"] if law is dist.Normal else x["x"] ** 3) < threshold(theta)

    def exact(theta):
        return law().cdf(threshold(theta) ** (1 if law is dist.Normal else 1 / 3))

    theta = {"w": np.linspace(-0.1, 0.2, 64).reshape(16, 4), "v": np.full(16, 0.2)}
    policy = jg.Chain(lambda t, y: {"x": law()}, lambda t: 0.0, step, horizon=40)
    est = jg.estimate(policy, theta, key=KEY, n=256, progress=False)
    assert_grad(est, jax.grad(exact)(theta), within=0.002)


@slow
def test_a_law_of_ones_own_may_have_an_atom():
    class Censored:
        def __init__(self, top):
            self.top = top

        def icdf(self, u):
            return jnp.where(u < self.top, u, 2.0)

    model = one_input(Censored, lambda t, x: x + (x > t / 2))
    assert_grad(jg.estimate(model, 0.6, key=KEY, n=8192), 0.6 - 2 - 0.5, within=0.01)


@slow
def test_fine_steps_and_a_guard_that_theta_has_cut_loose():
    cents = one_input(lambda t: dist.LogNormal(jnp.log(t), 0.2), lambda t, x: jnp.round(x, 2))
    assert_grad(jg.estimate(cents, 3000.0, key=KEY, n=8192), 1.020201, within=0.004)
    cut = walk(lambda t, y, x: (x["x"], t * x["x"] + y > 1))
    with pytest.raises(jg.NonFiniteError, match="parameter of exactly 0"):
        jg.estimate(cut.replace(init=lambda t: t), 0.0, key=KEY, n=64)


@pytest.mark.slow
def test_a_term_that_the_author_added_is_not_added_again():
    by_hand = models.race("S3R").replace(jumps=None)
    assert_grad(jg.estimate(by_hand, 1.0, key=KEY, n=8192), -0.25, within=0.01)
    step = jax.custom_jvp(lambda m, x: 1.0 * (x + m > 0.5))
    step.defjvps(lambda dm, _, m, x: dm * jax.scipy.stats.norm.pdf(m - 0.5), None)
    for model in (one_input(lambda m: dist.Normal(), step), jg.surrogate(exceedance())):
        slope = jax.jit(jax.grad(jg.expectation(model, n=8)))(0.0, KEY)
        assert slope == pytest.approx(stats.norm.pdf(0.5), 1e-4)


def test_jumps_true_and_false_overrule_the_default():
    model = one_input(lambda m: dist.Normal(m), lambda m, x: (x > 0.5) + lax.stop_gradient(m))
    with pytest.warns(jg.BiasWarning, match="derivative of its own at test_finding.py.*jumps=True"):
        jax.make_jaxpr(jax.grad(jg.expectation(model)))(0.0, KEY)
    found, left = (jax.grad(jg.expectation(model.replace(jumps=j), n=8)) for j in (True, False))
    with pytest.warns(jg.BiasWarning, match="passes through a stop_gradient"):
        assert found(0.0, KEY) == pytest.approx(stats.norm.pdf(0.5), 1e-4)
    assert left(0.0, KEY) == 0


DECLARED = {name: (model, levels) for name, (model, levels, _) in finding.cases(20).items()}
DECLARED |= {
    "fu_hu": (models.fu_hu(2).replace(jumps=None), models.fu_hu(2).jumps),
    "fu_mixture": (models.fu_mixture(3).replace(jumps=None), models.fu_mixture(3).jumps),
    "criticality": (models.criticality().replace(jumps=None), models.criticality().jumps),
    "replacement": (
        (short := models.replacement(2, duration=1.0, most=8)).replace(jumps=None),
        short.jumps,
    ),
}


@slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", DECLARED)
def test_found_and_declared_jumps_agree(name):
    model, levels = DECLARED[name]
    found, declared = (
        jg.estimate(m, m.theta, key=key, n=8192, check=False, progress=False)
        for m, key in zip([model, model.replace(jumps=levels)], jax.random.split(KEY), strict=True)
    )
    size, error = np.abs(flat(declared.grad)).max(), flat(declared.grad_stderr)
    assert_near(found.grad, found.grad_stderr, declared.grad, within=size / 8, truth_error=error)


@slow
def test_the_other_verbs_find_jumps_too():
    shifted = one_input(lambda t: dist.Normal(), lambda t, x: x + 2.0 * (x > t))
    assert_grad(jg.cvar(shifted, 1.0, 0.5, key=KEY, n=4096), -4 * stats.norm.pdf(1), within=0.04)
    stock = models.inventory_cost()
    est = jg.steady_state(stock, stock.theta, key=KEY, budget=10**6)
    assert_grad(est, {"s": -0.399261, "S": 0.050370}, within=0.01)
    mesh = jax.make_mesh((4,), ("replications",))
    assert_grad(jg.estimate(RECORD, 0.5, key=KEY, n=4096, mesh=mesh), RECORD_SLOPE, within=0.04)
    module = jax.export.export(jax.jit(jax.grad(jg.expectation(RECORD))), platforms=["cuda"])(
        0.5, KEY
    )
    assert "callback" not in module.mlir_module()


@slow
def test_a_guard_that_is_flat_in_everything_is_no_failure():
    def step(t, wait, x):
        return (wait := jnp.maximum(wait + t * x["x"] - 1, 0)), (wait > 0.2) + 1.0 * (wait > 50)

    est = jg.estimate(walk(step, horizon=2).replace(horizon=1), 1.0, key=KEY, n=256)
    assert_grad(est, 1.2 * stats.norm.pdf(1.2), within=1e-4)


@slow
def test_steps_near_the_limit_of_rounding_are_right_or_loud():
    def priced(output):
        return one_input(lambda t: dist.LogNormal(jnp.log(t), 0.2), lambda t, x: output(x))

    cents = priced(lambda x: jnp.round(x, 2))
    assert_grad(jg.estimate(cents, 1e5, key=KEY, n=8192, check=False), 1.020201, within=0.01)
    change = priced(lambda x: x - jnp.round(x, 2))
    assert abs(jg.estimate(change, 3.0, key=KEY, n=8192, check=False).grad) < 0.002
    with pytest.warns(jg.BiasWarning, match="very fine steps"):
        jg.estimate(change, 3000.0, key=KEY, n=8192)
    with pytest.raises(jg.NonFiniteError, match="too fine to sample"):
        jg.estimate(
            jg.Simulator(lambda t, u: jnp.round(jnp.sin(t + 9 * u), 5), ()), 1.0, key=KEY, n=64
        )


@pytest.mark.slow
def test_a_level_at_the_very_end_of_a_uniform_is_no_failure():
    model = jg.Simulator(lambda t, u: u[0] + 0.1 * special.ndtri(u[1]) > t, 2)
    assert_grad(jg.estimate(model, 0.6, key=KEY, n=20_000), -1, within=0.02)
