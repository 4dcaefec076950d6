"""The driver, on OpenMDAO's own Sellar and paraboloid models."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.paraboloid import Paraboloid
from openmdao.test_suite.components.sellar import SellarDerivatives

from dfo_sqp import JournalError, read_journal
from dfo_sqp.openmdao import Driver


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_sellar_with_a_loose_solver_scaling_and_a_recorder():
    problem = om.Problem(model := SellarDerivatives(), Driver(), reports=False)
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-4, rtol=1e-4, iprint=-1)
    model.add_design_var("z", lower=np.array([-10, 0]), upper=10, ref=np.array([5, 0.1]))
    model.add_design_var("x", lower=0, upper=10, adder=3)
    model.add_objective("obj", scaler=100)
    model.add_constraint("con1", upper=0, ref=0.01)
    model.add_constraint("con2", upper=0)
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.setup()
    assert problem.run_driver().success
    problem.cleanup()
    # The solution that Sellar, Batill and Renaud published.
    assert [*problem["z"], *problem["x"]] == pytest.approx([1.9776, 0, 0], abs=2e-3)
    assert problem["obj"] == pytest.approx(3.1834, abs=2e-3)
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").list_cases(
        "driver", out_stream=None
    )
    assert len(cases) == problem.driver.solution.nfev + 1


class Fragile(Paraboloid):
    def compute(self, inputs, outputs):
        if -4 < inputs["y"] < 1.9:
            raise om.AnalysisError("no mesh")
        super().compute(inputs, outputs)


def test_paraboloid_with_a_linear_constraint_and_failures():
    problem = om.Problem(driver=Driver(), reports=False)
    model = problem.model
    model.add_subsystem("bowl", Fragile(), promotes=["*"])
    model.add_subsystem("gap", om.ExecComp("c = x - y"), promotes=["*"])
    model.set_input_defaults("x", 20.0)
    model.set_input_defaults("y", 2.0)
    for name in "xy":
        model.add_design_var(name, lower=-50, upper=50)
    model.add_objective("f_xy")
    model.add_constraint("c", lower=15, linear=True, scaler=2)
    problem.setup()
    assert problem.run_driver().success
    assert [*problem["x"], *problem["y"]] == pytest.approx([43 / 6, -47 / 6], abs=1e-4)
    assert "no mesh" in problem.driver.solution.failures[0].error


def bowl(driver, formula="f = (x - a)**2", a=5.0, scaler=None, variable=None, part=om.ExecComp):
    problem = om.Problem(driver=driver, reports=False)
    lengths = {"x": {"val": 1.0, "units": "m"}, "h": {"units": "m"}}
    problem.model.add_subsystem("bowl", part([formula, "h = 2 * x"], a=a, **lengths), ["*"])
    problem.model.add_design_var("x", **variable or {"lower": -10, "upper": 10})
    problem.model.add_objective("f", scaler=scaler)
    return problem


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("variable", [None, {"lower": -900, "upper": 900, "units": "cm", "ref": 7}])
@pytest.mark.parametrize("scaler", [None, 0.01])
def test_a_linear_constraint_in_other_units(derivatives, variable, scaler):
    problem = bowl(Driver(), variable=variable)
    problem.model.add_constraint("h", upper=7000, units="mm", linear=True, scaler=scaler)
    problem.setup(derivatives=derivatives)
    assert problem.run_driver().success
    assert problem["x"] == pytest.approx(3.5, abs=1e-4)


def test_a_curved_constraint_that_is_declared_linear_is_no_success():
    problem = bowl(Driver())
    problem.model.add_subsystem("area", om.ExecComp("c = x**2", x={"units": "m"}), ["*"])
    problem.model.add_constraint("c", upper=4, linear=True)
    problem.setup()
    assert not problem.run_driver().success
    assert "linear=True" in problem.driver.solution.message


def solved(a_later=None, **changes):
    problem = bowl(Driver(journal="runs.jsonl"), **changes)
    problem.setup()
    if a_later:
        problem.set_val("a", a_later)
    assert problem.run_driver().success
    return problem


@pytest.mark.parametrize(
    "change", [{"a": -1.0}, {"a_later": 5.001}, {"formula": "f = (x - a)**4"}, {"scaler": 3}]
)
def test_a_journal_resumes_for_its_own_model_alone(change):
    solved()
    again = solved()
    assert again.driver.iter_count == 1
    assert again["x"] == pytest.approx(5, abs=1e-4)
    with pytest.raises(JournalError, match="has changed"):
        solved(**change)


@pytest.mark.parametrize("maxfev", [None, 3, 8])
def test_a_change_that_cannot_be_seen_shows_in_a_run(maxfev):
    table = {"offset": 0.0}

    class FromTable(om.ExecComp):
        def compute(self, inputs, outputs):
            super().compute(inputs, outputs)
            outputs["f"] += table["offset"] * inputs["x"]

    first = bowl(Driver(journal="runs.jsonl", maxfev=maxfev), part=FromTable)
    first.setup()
    first.run_driver()
    table["offset"] = 1.0
    with pytest.raises(JournalError, match="not this model's"):
        solved(part=FromTable)
    assert len(read_journal("runs.jsonl").x) == first.driver.solution.nfev
    table["offset"] = 0.0
    assert solved(part=FromTable)["x"] == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_model_resumes(seed):
    rng = np.random.default_rng(seed)

    class Random(om.ExecComp):
        def compute(self, inputs, outputs):
            super().compute(inputs, outputs)
            outputs["f"] += rng.normal(0, 0.1)

    for maxfev in (6, 12):
        problem = bowl(Driver(journal="runs.jsonl", maxfev=maxfev), part=Random)
        problem.setup()
        problem.run_driver()
    assert problem.driver.solution.nfev == 12


def test_a_failed_last_run_is_recorded_as_failed_and_is_no_success():
    unbroken = bowl(Driver())
    unbroken.setup()
    unbroken.run_driver()

    class Tiring(om.ExecComp):
        def compute(self, inputs, outputs):
            if problem.driver.iter_count == unbroken.driver.iter_count:
                raise om.AnalysisError("no licence")
            super().compute(inputs, outputs)

    problem = bowl(Driver(), part=Tiring)
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.setup()
    assert not problem.run_driver().success
    problem.cleanup()
    assert "no licence" in problem.driver.solution.message
    assert problem["x"] == pytest.approx(5, abs=1e-4)
    *good, last = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert all(case.success for case in good)
    assert not last.success and "no licence" in last.msg
    assert np.isnan(last["f"]) and last["x"] == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize(("bound", "answer"), [(None, 3.5), (3, 3)])
def test_a_negative_scaler_leaves_each_limit_on_its_side(linear, bound, answer):
    problem = bowl(Driver(tol=1e-3), variable={"upper": bound, "ref": -2})
    problem.model.add_constraint("h", upper=7, linear=linear, scaler=-1)
    problem.setup()
    assert problem.run_driver().success
    assert problem["x"] == pytest.approx(answer, abs=1e-3)
