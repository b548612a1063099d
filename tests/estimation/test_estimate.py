import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_same, exceedance, flat, normal_mean, one_input

QUEUE, SLOPE = models.mm1(horizon=10), 2.4633988821
run = functools.partial(jg.estimate, QUEUE, check=False)


@pytest.mark.heavy
@pytest.mark.slow
def test_the_queue_by_three_methods():
    n = 400_000
    for method in (jg.FDC(), jg.LR(), jg.IPA()):
        assert_grad(est := run(0.5, key=KEY, n=n, method=method), SLOPE, within=0.01)
    assert est.grad_stderr**2 * n == pytest.approx(
        3.5511503, abs=4 * 0.0157
    )  # its own error at this n
    assert jax.grad(QUEUE.exact)(0.5) == pytest.approx(SLOPE, rel=1e-4)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("sampling", "keys"),
    [("random", 2000), ("antithetic", 2000), ("sobol", 150)],
)
def test_intervals_cover_95_percent(precision, sampling, keys):
    def covers(key):
        low, high = run(0.5, key=key, n=512, sampling=sampling).interval(0.95)
        return (low < SLOPE) & (high > SLOPE)

    share = jax.lax.map(covers, jax.random.split(KEY, keys)).mean()
    assert share == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / keys) ** 0.5)


@pytest.mark.slow
def test_results_are_shaped_like_a_jacobian_and_a_hessian():
    def output(theta, u):
        return {"pair": theta["b"] * theta["a"] ** 2, "one": theta["b"][0] * theta["b"][1]}

    theta = {"a": 1.5, "b": jnp.array([2.0, 3.0])}
    est = jg.estimate(jg.Simulator(output, 1), theta, key=KEY, n=4, order=2, check=False)
    for ours, theirs in [
        (est.value, output),
        (est.grad, jax.jacobian(output)),
        (est.hessian, jax.hessian(output)),
    ]:
        jax.tree.map(
            functools.partial(np.testing.assert_allclose, atol=1e-4, strict=True),
            ours,
            theirs(theta, 0),
        )
    table = pd.DataFrame(est.records()).set_index("quantity")
    assert table.loc["grad['pair']['a'][1]", "estimate"] == 9
    assert "grad['one']['b'][0]" in repr(est)
    assert "<td>grad[&#x27;one&#x27;]" in est._repr_html_()


@pytest.mark.slow
def test_it_composes_with_jit_vmap_and_grad():
    eager, at = run(0.5, key=KEY, n=300), functools.partial(run, key=KEY, n=300)
    assert_same(eager, jax.jit(at)(0.5))
    assert_same(eager, jax.jit(lambda: at(0.5))())
    assert jax.vmap(at)(jnp.array([0.2, 0.5])).grad[1] == pytest.approx(eager.grad)
    assert jax.grad(lambda theta: at(theta).value)(0.5) == eager.grad
    assert np.isnan(jax.grad(lambda theta: at(theta).grad)(0.5))
    assert jax.grad(lambda theta: at(theta, order=2).grad)(0.5) == at(0.5, order=2).hessian


@pytest.mark.parametrize("method", [jg.Auto(), jg.LR(), jg.FDC()], ids=["Auto", "LR", "FDC"])
def test_a_new_theta_or_key_does_not_compile_again(method, compilations):
    model, other = exceedance(jumps=lambda m, x: {"x": 0.5}), jax.random.key(1)
    jg.estimate(model, 0.0, key=KEY, n=2000, method=method)
    assert compilations
    compilations.clear()
    jg.estimate(model, 1, key=other, n=3000, method=method)
    assert not compilations


def test_parts_merge_to_the_whole_also_after_pickling(x64):
    part = functools.partial(run, 0.5, key=KEY, method=jg.LR(), chunk=16)
    first, second, third = part(n=100), part(n=1, start=100), part(n=199, start=101)
    assert_same(
        third.merge(first).merge(pickle.loads(pickle.dumps(second))), part(n=300), rtol=1e-12
    )


def test_merging_refuses_what_is_not_a_disjoint_part():
    model = normal_mean()

    def part(model=model, theta=0.0, **options):
        return jg.estimate(model, theta, check=False, **{"key": KEY, "n": 8, "start": 8} | options)

    first = part(start=0)
    assert first.merge(part(model=normal_mean())).n == 16
    for other, message in [
        (part(start=4), "replications 4 to 7 would count twice"),
        (part(theta=1.0), "their theta"),
        (part(key=jax.random.key(1)), "their key"),
        (part(model=one_input(lambda m: dist.Normal(m, 2.0))), "their model"),
        (part(method=jg.FDC()), "their method"),
        (3.0, "Only results of jg.estimate"),
    ]:
        with pytest.raises(ValueError, match=message):
            first.merge(other)
    with pytest.raises(ValueError, match="their default step"):
        part(start=0, n=7, method=jg.FDC()).merge(part(method=jg.FDC()))


def test_sampling_stops_at_the_precision_asked_for():
    needed = 3.551 * (1.96 / 0.03) ** 2
    for tolerance in ({"atol": 0.03}, {"rtol": 0.03 / SLOPE}):
        est = run(0.5, key=KEY, n=10**7, **tolerance)
        assert_grad(est, SLOPE, within=0.031 / 1.96)
        assert 0.8 * needed < est.n < 1.5 * needed
    with pytest.warns(UserWarning, match="not reached in 3,000"):
        assert run(0.5, key=KEY, n=3000, atol=0.001).status == jg.Status.IMPRECISE


def test_a_rare_event_does_not_pass_for_precision():
    model = one_input(lambda m: dist.Normal(m, 1.0), lambda m, x: x > 3.8)
    est = jg.estimate(model, 0.0, key=KEY, n=10**6, method=jg.LR(), atol=1e-3, check=False)
    assert est.grad > 0


@pytest.mark.heavy
@pytest.mark.slow
def test_sobol_points_and_antithetic_pairs_cut_the_variance_of_the_asian_delta():
    option = models.asian(geometric=True)
    plain, mirrored, sobol = (
        jg.estimate(option, option.theta, key=KEY, n=2**16, sampling=sampling, check=False)
        for sampling in ("random", "antithetic", "sobol")
    )
    for est in (plain, mirrored, sobol):
        assert_grad(est, jax.grad(option.exact)(option.theta), within=0.2)
    assert (
        max(mirrored.grad_stderr["spot"], sobol.grad_stderr["spot"])
        < plain.grad_stderr["spot"] / 1.5
    )


@pytest.mark.slow
def test_a_nan_is_counted_and_can_be_replayed():
    model = jg.Simulator(lambda theta, u: jnp.log(theta - u[0]), shape=(1,))
    with pytest.raises(jg.NonFiniteError, match=r"of 3,000 replications.*jg\.uniforms") as caught:
        jg.estimate(model, 0.9, key=KEY, n=3000)
    outputs = [
        model(0.9, jg.uniforms(model, 0.9, key=KEY, index=i)) for i in range(caught.value.index + 1)
    ]
    assert np.isnan(outputs).tolist() == [False] * caught.value.index + [True]
    assert abs(caught.value.count - 300) < 4 * 270**0.5
    assert (
        jax.jit(lambda t: jg.estimate(model, t, key=KEY, n=3000))(0.9).status
        == jg.Status.NON_FINITE
    )


def test_a_parameter_that_goes_bad_along_the_path_is_traced_even_through_a_comparison():
    chain = jg.Chain(
        inputs=lambda theta, t: {"size": dist.Exponential(mean=theta - t)},
        init=lambda theta: 0,
        step=lambda theta, t, x: (t + 1, x["size"] > 1),
        horizon=5,
    )
    with pytest.raises(ValueError, match=r"'size'.* step 3 .*mean must be positive.*-0\.5"):
        jg.estimate(chain, 2.5, key=KEY, n=10)


def test_a_single_replication_has_no_error_bar():
    assert flat(run(0.5, key=KEY, n=1).interval()).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"n": 0}, ValueError, "n must be a whole number of at least 1"),
        ({"n": 2.5}, ValueError, "n must be a whole number"),
        ({"n": "many"}, TypeError, "n must be a whole number"),
        ({"n": 10**18}, ValueError, "above the limit of 2,000,000,000"),
        (
            {"n": 10**9, "model": models.mm1(horizon=10**8)},
            ValueError,
            r"above the limit of 1e\+14",
        ),
        ({"key": 0}, TypeError, r"key=jax\.random\.key\(0\)"),
        ({"key": np.zeros(2)}, TypeError, "key must be a JAX random key"),
        ({"key": jax.random.split(KEY)}, ValueError, "one key"),
        ({"theta": "half"}, TypeError, "theta must be a real number"),
        ({"theta": {}}, ValueError, "at least one number"),
        ({"theta": np.nan}, ValueError, "theta must be finite"),
        ({"model": lambda theta, u: u}, TypeError, r"jg\.Simulator\(fn"),
        ({"method": jg.IPA}, TypeError, r"write IPA\(\)"),
        ({"method": "IPA"}, TypeError, r"such as jg\.IPA\(\)"),
        (
            {"method": jg.LR(inputs=["servce"])},
            ValueError,
            r"'servce', but the inputs are \['gap', 'service'\]",
        ),
        ({"order": 3}, ValueError, "order must be one of 1, 2"),
        ({"sampling": "halton"}, ValueError, "sampling must be one of"),
        ({"sampling": "sobol", "model": models.mm1(horizon=20_000)}, ValueError, "at most 21,201"),
        ({"sampling": "antithetic", "start": 1}, ValueError, "start must be even"),
        ({"rtol": -1}, ValueError, "rtol must be positive"),
        ({"mesh": 4}, TypeError, "jax.make_mesh"),
        ({"chunk": 0}, ValueError, "chunk must be a whole number"),
    ],
)
def test_a_bad_argument_is_explained(changes, error, message):
    with pytest.raises(error, match=message):
        jg.estimate(**{"model": QUEUE, "theta": 0.5, "key": KEY, "n": 10} | changes)


def test_merging_tells_models_apart_by_hidden_constants_and_by_bounds_that_matter():
    def part(start, weights=(1.0, 2.0), bounds=None, method=None):
        fn = jax.jit(lambda t, u: t * np.array(weights) @ u)
        model = jg.Simulator(fn, 2, bounds=bounds)
        return jg.estimate(model, 1.0, key=KEY, n=8, start=start, method=method or jg.FDC(0.1))

    with pytest.raises(ValueError, match="their model"):
        part(0).merge(part(8, weights=(1.0, 3.0)))
    with pytest.raises(ValueError, match="bounds"):
        part(0).merge(part(8, bounds=(0.95, 2)))
    assert part(0, method=jg.IPA()).merge(part(8, bounds=(0.95, 2), method=jg.IPA())).n == 16


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "theta", "method", "what"),
    [
        (lambda t: dist.LogNormal(t, 1.0), 88.0, jg.Auto(), "a draw"),
        (lambda t: dist.Normal(t, 1.0), 1e8, jg.LR(), "a score"),
    ],
)
def test_a_failure_in_a_laws_own_arithmetic_names_the_input(law, theta, method, what):
    with pytest.raises(jg.NonFiniteError, match=f"input 'x' gave {what}.*jax_enable_x64"):
        jg.estimate(one_input(law), theta, key=KEY, n=64, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("mapped", ["theta", "key"])
def test_it_works_under_a_vmap_with_no_jit(mapped):
    """The count of replications is then a plain number, while the rest of the tally is traced."""
    model = one_input(lambda theta: dist.Normal(theta, 1.0), lambda theta, x: x / (theta - 2))
    thetas, keys = jnp.array([1.0, 2.0]), jax.random.split(KEY, 2)

    def at(theta, key):
        return jg.estimate(model, theta, key=key, n=64, check=False)

    if mapped == "theta":
        both, statuses = jax.vmap(at, (0, None))(thetas, keys[0]), [0, jg.Status.NON_FINITE]
    else:
        both, statuses = jax.vmap(at, (None, 0))(1.0, keys), [0, 0]
    assert_same(jax.tree.map(lambda leaf: leaf[0], both), at(1.0, keys[0]))
    assert both.status.tolist() == statuses
