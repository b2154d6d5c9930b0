"""Declarations, starts and phases, and the files that a template reads."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import admbpy as ad
from admbpy import api
from admbpy.objectives.job import Job
from admbpy.template.loading import from_text

MEAN = """
    DATA_SECTION
      init_int n
      init_vector y(1,n)
      !! ad_comm::change_datafile_name("m.ctl");
      init_number weight
    PARAMETER_SECTION
      init_number mu
      sdreport_number twice
      objective_function_value f
    PROCEDURE_SECTION
      f += 0.5 * weight * norm2(y - mu);
      twice = 2 * mu;
"""
INPUTS = {"dat": "3\n1 2 6\n", "ctl": "4\n"}


def job_of(*args, **keywords):
    return Job(api.request(*args, **keywords))


def test_default_starts_are_those_that_admb_prints(example):
    expected = np.array((example("kinds") / "starts.txt").read_text().split(), float)
    job = job_of("kinds.tpl")
    table = job.parameters
    expected[table.layout.find("moved")] = 0.999  # where ADMB's boundpin puts a start of 7 for the bounds 0 and 1
    np.testing.assert_allclose(table.start, expected)
    assert [notice.message[:26] for notice in job.notices] == ["The start of moved is 7, w"]
    assert table.last_phase == 3
    assert {"on_bound[1990]", "uneven[2 0]", "uneven[2 2]", "sheets[2 1 4]"} < set(table.layout.names)
    assert job.compiled.reports.names[:2] == ["products[1 7]", "products[1 8]"]


def test_a_pin_is_read_by_position_and_preliminary_code_overrides_it(template):
    text = """
        DATA_SECTION
        INITIALIZATION_SECTION
          a 9
        PARAMETER_SECTION
          init_number a
          init_bounded_vector b(1,2,0,10)
          !! b(1) = a + b(2);
          init_number c
          init_bounded_number stuck(1,1)
          objective_function_value f
        PRELIMINARY_CALCS_SECTION
          c = 7;
          c.set_phase_start(-1);
        PROCEDURE_SECTION
          f = square(a) + norm2(b) + square(c);
    """
    job = job_of(template(text, PIN="# c:\n1\n# wrong:\n2 3 4 1 99\n"))
    assert job.parameters.start.tolist() == [1, 4, 3, 7, 1]
    assert job.parameters.phase.tolist() == [1, 1, 1, -1, -1]
    more, stuck = (notice.message for notice in job.notices)
    assert "m.PIN, line 4" in more and "more values" in more and "stuck has no room" in stuck
    Path("m.PIN").write_text("1 2\n")
    with pytest.raises(ad.InputError, match=r"m\.PIN, line 1: the file ends before value 2 of the 2 in 'b'"):
        job_of("m.tpl")


def test_a_number_that_was_never_set_is_zero_with_a_warning(template):
    text = MEAN.replace("init_int n", "int extra\n      init_int n").replace("y(1,n)", "y(1,n+extra)")
    with pytest.warns(ad.FitWarning, match=r"m\.tpl, line 4: 'extra' is read before it is set"):
        objective = ad.objective(template(text, **INPUTS))
    assert objective.value(objective.x0) == 2 * (1 + 4 + 36)


def test_fixing_the_last_phases_parameter_keeps_the_last_phases_objective(template):
    text = """
        DATA_SECTION
        PARAMETER_SECTION
          init_number a
          init_number b(3)
          objective_function_value f
        PROCEDURE_SECTION
          f = square(a - current_phase()) + square(b);
    """
    assert ad.objective(template(text), fix="b").value([0.0]) == 9


def test_a_value_that_the_user_fixes_reaches_the_preliminary_code_and_is_not_centred(template):
    text = """
        DATA_SECTION
        PARAMETER_SECTION
          init_number M(-1)
          init_bounded_dev_vector d(1,3,-9,9)
          number survival
          sdreport_vector seen(1,3)
          objective_function_value f
        PRELIMINARY_CALCS_SECTION
          survival = 1 - M;
        PROCEDURE_SECTION
          seen = d * survival;
          f = norm2(d);
    """
    point = job_of(template(text), fix={"M": 0.75, "d[1]": 4}).objective.at(np.array([0.75, 4, 1, 1]))
    assert point.reports.tolist() == [1, -0.5, -0.5]


def test_files_are_found_in_any_case_beside_the_template_and_count_as_inputs(template, tmp_path, monkeypatch):
    template(MEAN, DAT=INPUTS["dat"], Ctl=INPUTS["ctl"])
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    fit = ad.fit(tmp_path / "m.tpl")
    assert fit.estimates["twice"] == pytest.approx(6) and fit.se["mu"] == pytest.approx(12**-0.5)
    assert not list(Path().iterdir())
    request = fit._job.request
    assert sorted(path.name for path in request.inputs()) == ["m.Ctl", "m.DAT", "m.tpl"]

    fit.save("saved", report=False)
    assert ad.load("saved", model=tmp_path / "m.tpl").objective == fit.objective
    Path("m.ctl").write_text("5")  # the working folder comes first
    assert job_of(tmp_path / "m.tpl").request.source.digest() != request.source.digest()
    with pytest.raises(ad.InputError, match="not those of the fit"):
        ad.load("saved", model=tmp_path / "m.tpl")

    # A worker gets the text of the model and the files' contents, and may have none of them on its disk.
    parcel = pickle.dumps(replace(request, model=replace(request.model, function=print)))
    for path in [*request.inputs(), Path("m.ctl")]:
        path.unlink()
    sent = pickle.loads(parcel)
    model = from_text(Path(sent.model.filename), sent.model.text, sent.model.original)
    assert Job(replace(sent, model=model)).objective.at(np.array([3.0])).value == pytest.approx(fit.objective)


def test_data_of_any_suffix_are_admb_text_and_nothing_else_is_taken(template):
    template(MEAN, ctl="1", csv="2 3 5")
    assert ad.objective("m.tpl", "m.csv").value([0.0]) == 17
    with pytest.raises(ad.InputError, match=r"m\.dat is read, but there is no such file"):
        ad.objective("m.tpl")
    with pytest.raises(ad.InputError, match="must be a path, not dict"):
        ad.objective("m.tpl", {"y": [1]})


def test_an_error_shows_the_templates_line_in_any_encoding(template):
    template(MEAN.replace("2 * mu", "y(n + 1) * mu"), **INPUTS)
    Path("m.tpl").write_bytes(b"// M\xe5l\n" + Path("m.tpl").read_bytes())
    with pytest.raises(ad.ModelError, match=r"m\.tpl, line 13: twice = y\(n \+ 1\) \* mu;\nThe index 4 is outside"):
        ad.objective("m.tpl")


def test_the_saved_python_works_under_another_name_and_in_another_folder(template, cli):
    assert cli("port", template(MEAN, **INPUTS)).exit_code == 0
    Path("kept").mkdir()
    shutil.move("m.py", "kept/other.py")
    assert cli("run", "kept/other.py").exit_code == 0
    assert Path("m.std").read_text().split()[-3:] == ["twice", "6.0000e+00", "5.7735e-01"]


def test_a_normal_prior_adds_its_density(template):
    text = """
        DATA_SECTION
        PARAMETER_SECTION
          init_number a
          init_vector u(1,2)
          normal_prior M(u);
          objective_function_value f
        PROCEDURE_SECTION
          get_M(a);
        NORMAL_PRIOR_FUNCTION void get_M(const dvariable& a)
          dvar_matrix S(1,2,1,2);
          S = 0.5;
          S(1,1) = a;
          S(2,2) = 2;
          M = S;
    """
    S, u = np.array([[3, 0.5], [0.5, 2]]), np.array([1.0, -2])
    expected = (u @ np.linalg.solve(S, u) + np.log(np.linalg.det(S))) / 2
    assert ad.objective(template(text)).value([3, *u]) == pytest.approx(expected)
