import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad.engine import host
from tests.helpers import KEY, assert_grad, assert_near, flat, one_input

TARGET = np.array([1.0, -2.0])
BOWL = one_input(lambda t: dist.Normal(t, 0.3), lambda t, x: ((x - TARGET) ** 2).sum())
KEYS = jax.random.split(KEY, 20)


def solve(model=BOWL, theta0=(3.0, 3.0), **options):
    theta0 = np.array(theta0) if isinstance(theta0, tuple) else theta0
    return jg.minimize(
        model, theta0, **{"key": KEY, "steps": 1000, "n": 16, "check": False} | options
    )


def service_price(theta, time):
    return time + 0.0625 / theta


@pytest.mark.heavy
@pytest.mark.slow
def test_the_defaults_solve_the_queue_from_far_starts():
    queue = models.mm1(horizon=100, warmup=30)
    for key, start in zip(KEYS, [0.002, 0.97] * 10, strict=True):
        theta = jg.minimize(queue, start, key=key, objective=service_price, check=False).theta
        assert service_price(theta, models.mm1_steady_state(theta)) < 1.005 * service_price(
            0.2, 0.25
        )


@pytest.mark.heavy
@pytest.mark.slow
def test_the_defaults_solve_the_inventory_from_far_starts():
    stock = models.inventory_cost(horizon=40, warmup=10)
    for key, (s, top) in zip(
        KEYS, [(10, 50), (2000, 3000), (50, 5000), (-100, 400)] * 5, strict=True
    ):
        theta = jg.minimize(stock, {"s": s, "S": top}, key=key, check=False).theta
        assert theta["s"] < theta["S"]
        assert models.inventory_cost_steady_state(theta) < 1.005 * 740.9496


@pytest.mark.heavy
@pytest.mark.slow
def test_stochastic_and_sample_average_approximation_agree_on_a_network():
    edges = [
        (0, 1),
        (0, 2),
        (1, 2),
        (1, 3),
        (1, 5),
        (2, 5),
        (3, 4),
        (3, 6),
        (4, 5),
        (4, 7),
        (5, 8),
        (6, 7),
        (7, 8),
    ]
    network, options = (
        models.activity_network(edges),
        {"key": KEY, "objective": lambda t, y: y + (1 / t).sum()},
    )
    stochastic = jg.minimize(network, np.full(13, 10.0), **options)
    frozen = jg.minimize_sample_average(network, np.full(13, 0.1), n=50_000, **options)
    np.testing.assert_allclose(stochastic.theta, frozen.theta, rtol=0.03)
    assert_grad(
        frozen.objective, np.zeros(13), within=0.005, truth_error=flat(frozen.objective.grad_stderr)
    )


@pytest.mark.heavy
@pytest.mark.slow
def test_a_service_level_constraint():
    stock = models.inventory_cost(backlog=0.0, service_level=True, horizon=40, warmup=10)
    exact = jax.jit(lambda x: stock.exact({"s": x[0], "S": x[1]}))
    with jax.enable_x64(True):
        truth = optimize.minimize(
            lambda x: exact(100 * x)["cost"],
            [4.0, 7.0],
            constraints={
                "type": "ineq",
                "fun": lambda x: 1000 * (exact(100 * x)["service"] - 0.95),
            },
        )
    for start in [{"s": 20, "S": 100}, {"s": 1500, "S": 2500}]:
        best = jg.minimize(
            stock,
            start,
            key=KEY,
            objective=lambda theta, mean: mean["cost"],
            constraint=lambda theta, mean: 0.95 - mean["service"],
            check=False,
        )
        reached = stock.exact(best.theta)
        assert reached["service"] == pytest.approx(0.95, abs=0.001)
        assert reached["cost"] == pytest.approx(truth.fun, rel=0.005)
        assert_near(
            best.constraint.value,
            best.constraint.value_stderr,
            0.95 - reached["service"],
            within=0.001,
        )


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.adam(0.05)},
        {"optimizer": optax.noisy_sgd(0.02, key=KEY)},
        {"gain": 1.0},
        {"gain": 1.0, "method": jg.FD(step=0.5)},
        {"gain": 0.5, "method": jg.SPSA()},
        {"method": jg.LR()},
    ],
    ids=[
        "Adam",
        "a key in the state",
        "Robbins-Monro",
        "Kiefer-Wolfowitz",
        "SPSA",
        "LR",
    ],
)
@pytest.mark.slow
def test_any_optimiser_with_any_method(options):
    np.testing.assert_allclose(solve(**options).theta, TARGET, atol=0.04)


@pytest.mark.slow
def test_an_optimiser_that_searches_along_a_line():
    """L-BFGS compares gradients across steps, so it needs them free of noise."""
    valley = jg.Simulator(lambda t, u: (jnp.array([1, 100]) * (t - TARGET) ** 2).sum(), ())
    best = solve(valley, steps=8, n=1, optimizer=optax.lbfgs(), average=0)
    np.testing.assert_allclose(best.theta, TARGET, atol=1e-3)


@pytest.mark.slow
def test_the_classical_schedules():
    cubic = jg.Simulator(lambda t, u: t**3, ())
    path = solve(cubic, 0.0, steps=3, n=1, gain=0.1, method=jg.FDC(step=1.0), average=0).trajectory
    theta = 0.0
    for k, iterate in enumerate(path[1:], start=1):
        theta -= 0.1 / k * (3 * theta**2 + k ** (-2 / 6))
        assert iterate == pytest.approx(theta, rel=1e-5)


@pytest.mark.slow
def test_the_report_comes_from_fresh_replications():
    best = solve(
        steps=5, final_n=20_000, objective=lambda t, mean: -(mean**2), maximize=True, average=0
    )
    mean = ((best.theta - TARGET) ** 2).sum() + 0.18
    assert_near(best.value, best.objective.value_stderr, -(mean**2), within=2)
    assert_grad(best.objective, -4 * mean * (best.theta - TARGET), within=1)
    assert best.trajectory.shape == (6, 2)
    assert (best.trajectory[-1] == best.theta).all()
    assert (best.theta < 3).all()
    assert "objective.grad[1]" in repr(best)


@pytest.mark.slow
def test_bounds_and_projections_hold_at_every_step():
    assert solve(bounds=([0, -1], None)).trajectory[:, 1].min() == -1
    best = solve(projection=optax.projections.projection_l2_ball, optimizer=optax.sgd(0.02))
    assert np.linalg.norm(best.trajectory, axis=1).max() <= 1 + 1e-6
    np.testing.assert_allclose(best.theta, TARGET / 5**0.5, atol=0.02)


def test_an_interrupted_run_resumes_to_the_same_answer(monkeypatch):
    def interrupt(bar, count):
        if count > 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(host.tqdm, "update", interrupt)
        part = solve()
    assert (part.status, part.objective) == (jg.Status.INTERRUPTED, None)
    assert 1 < part.steps < 1000
    resumed, whole = solve(state=part.state), solve()
    assert (resumed.theta == whole.theta).all()
    assert (resumed.trajectory == whole.trajectory).all()
    with pytest.raises(ValueError, match="another steps"):
        solve(state=part.state, steps=999)


def test_a_step_that_is_not_finite_keeps_the_last_good_iterate():
    root = jg.Simulator(lambda t, u: t + 0 * jnp.sqrt(t), ())
    with pytest.raises(
        jg.NonFiniteError, match=r"step 5\..*output is not finite.*bounds="
    ) as caught:
        solve(root, 1.0, optimizer=optax.sgd(0.3))
    assert caught.value.result.theta == pytest.approx(0.1)


def test_a_biased_gradient_is_a_warning():
    with pytest.warns(jg.BiasWarning):
        jg.minimize_sample_average(models.race(), 1.0, key=KEY, n=100)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "optax.adam"),
        ({"optimizer": optax.adam(0.1), "gain": 1}, ValueError, "either optimizer or gain"),
        ({"average": 2}, ValueError, "from 0 to 1"),
        ({"bounds": (0, 1)}, ValueError, r"theta\[0\] must be within the bounds"),
        ({"bounds": ([0, 0, 0], 5)}, ValueError, "laid out like theta"),
        ({"objective": lambda t, mean: t}, ValueError, "must be one number"),
        ({"state": 3}, TypeError, "state must be"),
    ],
)
def test_a_bad_argument_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        solve(**options)


BOWL = jg.Simulator(lambda t, u: ((t - 2 + u - 0.5) ** 2).sum(), ())


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True])
def test_sharpness_aware_steps_work(opaque):
    ascent = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    sam = optax.contrib.sam(optax.sgd(0.1), ascent, opaque_mode=opaque)
    best = jg.minimize(BOWL, np.zeros(2), key=KEY, steps=200, optimizer=sam)
    np.testing.assert_allclose(best.theta, 2, atol=0.02)


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.sgd(0.1), 5, 0.5), optax.contrib.sophia(0.1)]
)
def test_an_optimiser_that_needs_more_than_a_gradient_is_refused(optimizer):
    with pytest.raises(TypeError, match=r"cannot drive this optimiser.*jg\.expectation"):
        jg.minimize(BOWL, np.zeros(2), key=KEY, optimizer=optimizer)
