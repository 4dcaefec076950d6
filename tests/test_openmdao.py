"""The driver, on OpenMDAO's own Sellar and paraboloid models."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.paraboloid import Paraboloid
from openmdao.test_suite.components.sellar import SellarDerivatives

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
