import json
import math

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxgrad as jg
from jaxgrad import cli, dist, models, plot
from tests.helpers import KEY, assert_grad, normal_mean, one_input


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.slow
def test_the_table_marks_bias_and_explains_refusals():
    table = jg.compare(models.fu_hu(), 0.3, key=KEY, n=4000, methods=[jg.Auto(), jg.IPA(), jg.LR()])
    assert (table.names, list(table.biased), list(table.skipped)) == (
        ("Auto", "IPA"),
        ["IPA"],
        ["LR"],
    )
    assert_grad(table["Auto"], -0.2, within=0.006)
    row = table.records()[1]
    assert row["error"] == pytest.approx(0.35, abs=4 * row["stderr"])
    assert row["efficiency"] * row["stderr"] ** 2 * row["seconds"] == pytest.approx(1)
    ax = plot.methods(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Auto", "IPA (biased)"]
    assert ax.lines[0].get_xdata()[0] == pytest.approx(-0.2)


def test_it_works_under_jit_and_with_an_exact_value_in_plain_python():
    model = one_input(lambda m: dist.LogNormal(m, 1.0), exact=lambda m: math.exp(m + 0.5))
    assert jg.compare(model, 1.0, key=KEY, n=8, methods=[]).exact == pytest.approx(
        math.exp(1.5), rel=1e-3
    )
    assert (
        jax.jit(lambda m: jg.compare(normal_mean(), m, key=KEY, n=8, methods=[jg.IPA()]))(0.0)[
            "IPA"
        ].grad
        == 1
    )


def test_a_study_recovers_the_rates_of_the_theory():
    methods = {"Auto": jg.Auto(), "FDC": lambda n: jg.FDC(step=n ** (-1 / 3))}
    result = jg.study(models.race(), 1.0, key=KEY, budgets=[1000, 4000, 16_000], methods=methods)
    assert result.rates == pytest.approx({"Auto": -1 / 2, "FDC": -1 / 3}, abs=0.04)
    assert result.records()[0]["variance"] == pytest.approx(0.011574 / 1000, rel=0.05)
    assert (
        plot.convergence(result).get_legend().get_texts()[0].get_text().startswith("Auto: rate -0.")
    )


def test_a_study_of_the_steady_state_sees_the_bias_of_short_runs():
    result = jg.study(
        models.mm1(),
        0.5,
        key=KEY,
        budgets=[9, 100],
        methods=[jg.IPA()],
        power=1,
        truth=4,
        repeats=2000,
    )
    assert result.bias[0] == pytest.approx([-2.4938, -1.5366], abs=0.06)
    with pytest.raises(ValueError, match="truth="):
        jg.study(normal_mean(), 0.0, key=KEY, budgets=[10, 100], methods=[jg.IPA()])


@pytest.mark.slow
def test_the_tornado_and_the_trajectory_draw_on_the_axes_given():
    bowl = jg.Simulator(lambda t, u: (t**2).sum(), ())
    left, right = pyplot.subplots(1, 2)[1]
    est = jg.estimate(bowl, np.array([1.0, -3.0, 2.0]), key=KEY, n=2, check=False)
    assert plot.tornado(est, left, names="abc") is left
    assert [bar.get_width() for bar in left.patches] == [-6, 4, 2]
    assert [label.get_text() for label in left.get_yticklabels()] == ["b", "c", "a"]
    best = jg.minimize(bowl, np.ones(3), key=KEY, steps=10, n=1, check=False)
    assert (plot.trajectory(best, right).lines[0].get_ydata() == best.trajectory[:, 0]).all()
    with pytest.raises(TypeError, match=r"jg\.minimize"):
        plot.trajectory(est)


def test_the_command_lists_the_models(capsys):
    assert cli.main(["models"]) == 0
    assert "mm1               Mean time in system" in capsys.readouterr().out


def test_the_command_compares_a_model_from_a_file(tmp_path, capsys):
    file = tmp_path / "mine.py"
    file.write_text(
        "import jaxgrad as jg\nmodel = jg.Simulator(lambda t, u: 3 * t['a'], (), exact=lambda t: "
        "3 * t['a'])"
    )
    assert (
        cli.main(
            [
                "compare",
                f"{file}:model",
                "--theta",
                '{"a": 2}',
                "--n",
                "1e2",
                "--seed",
                "1",
                "--json",
            ]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert [row["method"] for row in result["rows"]] == ["Auto", "IPA", "FDC", "FD", "SPSA"]
    assert max(abs(row["error"]) for row in result["rows"]) < 1e-4
    assert result["rows"][0]["efficiency"] is None  # infinite, which JSON cannot say
    for arguments, message in [
        ([f"{file}:model"], "Pass --theta"),
        ([f"{file}:other"], "Its models are ['model']"),
        (["missing.py:model"], "no file"),
        (["mm2"], "jaxgrad models"),
        (["mm1", "--theta", "half"], "--theta must be"),
        (["mm1", "--n", "0"], "n must be"),
        (["mm1", "--set", "horizon=-1"], "horizon must be"),
    ]:
        assert cli.main(["compare", *arguments]) == 2
        assert message in capsys.readouterr().err


def test_a_picture_of_a_network_has_its_parts_in_order_and_labels_its_routes():
    parts = {
        "shop": models.Station(1.0, {"yard": 0.25, "shop": 0.5}, servers=[(8.0, 1), (16.0, 3)]),
        "van": models.Source(None, "yard", initial=4),
        "yard": models.Station(1.0, {"van": "shop"}, servers=np.inf),
    }
    texts = {text.get_text(): text.get_position()[0] for text in plot.network(parts).texts}
    boxes = "van\n4 at the start, closed", "yard\ndelay", "shop\n1 to 3 servers"
    assert [texts[box] for box in boxes] == [0, 1, 2]
    assert {"25%", "↻ 50%", "van"} < set(texts)
    pyplot.close()
