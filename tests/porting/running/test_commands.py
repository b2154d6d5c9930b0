"""``admbpy run`` and ``admbpy port`` on templates."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from admbpy.cli import watching
from admbpy.report import admb_studies

WRITER = """
    DATA_SECTION
      init_number y
      !! int on = option_match(ad_comm::argc, ad_comm::argv, "-shift");
      !! if (on > -1) y += on + 1 - ad_comm::argc;  // less the number of words that follow
      !! ofstream echo("echo.txt"); echo << y << endl;
      !!CLASS ofstream draws("draws.txt");
    PARAMETER_SECTION
      init_number a
      likeprof_number twice
      vector v(1,2)
      objective_function_value f
    PROCEDURE_SECTION
      f = 0.5 * square(a - y);
      twice = 2 * a;
      if (mceval_phase()) draws << twice << endl;
    REPORT_SECTION
      report << "a " << a << endl;
    FINAL_SECTION
      ofstream last("last.txt");
      last << twice.sd << endl;
"""
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def words_and_numbers(path):
    text = Path(path).read_text()
    text = re.sub(r"Maximum gradient.*|hessian = .*", "", text)
    numbers = r"(?<![\w\[])" + NUMBER
    return re.sub(numbers, "0", text).split(), np.array(re.findall(numbers, text), float)


def test_run_writes_what_admb_writes(example, cli):
    answers = example("kinds")
    assert cli("run", "kinds.tpl").exit_code == 0
    for name in ("kinds.par", "kinds.std", "kinds.cor", "kinds.rep", "starts.txt", "errors.txt"):
        (words, numbers), (admb_words, admb_numbers) = words_and_numbers(name), words_and_numbers(answers / name)
        assert words == admb_words, name
        np.testing.assert_allclose(numbers, admb_numbers, rtol=1e-4, atol=1.1e-4, err_msg=name)
        assert len(Path(name).read_text().splitlines()) == len((answers / name).read_text().splitlines()), name


def test_run_takes_the_templates_flags_and_starts(template, cli):
    name = template(WRITER, dat="1", other="10")
    assert cli("run", name, "-ind", "m.other", "-shift", "-7", "-lprof").exit_code == 0
    written = [Path(file).read_text() for file in ("echo.txt", "m.rep", "last.txt")]
    assert written == ["8\n", "a 8\n", "2\n"] and [path.name for path in Path().glob("*.plt")] == ["twice.plt"]
    assert cli("run", name, "-ainp", "m.par", "-noest", "-nohess").exit_code == 0
    assert Path("m.rep").read_text() == "a 8\n"
    refused = cli("run", name, "-gh", "10")
    assert refused.exit_code == 2 and "does not take -gh" in refused.stderr


def test_mceval_runs_the_templates_code_for_each_draw(template, cli):
    name = template(WRITER, dat="1")
    Path("m.psv").write_bytes(admb_studies.psv(np.array([[1.0], [2.5], [-3]])))
    assert cli("run", name, "-mceval").exit_code == 0
    assert Path("draws.txt").read_text() == "2\n5\n-6\n" and not Path("m.rep").exists()


def test_a_failure_in_report_code_loses_no_other_file_and_no_input(template, cli):
    faulty = WRITER.replace("<< a << endl;", "<< a << endl << v(3);").replace("echo.txt", "M.DAT")
    result = cli("run", template(faulty, dat="1"))
    assert result.exit_code == 0
    assert "REPORT_SECTION stopped early. m.tpl, line 17" in result.stderr and "one of the inputs" in result.stderr
    assert [Path(file).read_text() for file in ("m.rep", "last.txt", "m.dat")] == ["a 1\n", "2\n", "1"]
    assert Path("m.par").exists() and Path("m.cor").exists()


def test_watch_follows_the_files_that_the_template_names(template, cli, monkeypatch):
    watched = []

    def stop(paths, state):
        watched.extend(path.name for path in paths if path in state)
        raise KeyboardInterrupt

    monkeypatch.setattr(watching, "_wait", stop)
    cli("check", template(WRITER, dat="1", pin="0"), "--watch")
    assert sorted(watched) == sorted(path.name for path in Path().iterdir()) == ["m.dat", "m.pin", "m.tpl"]


def test_port_agrees_with_admb_on_random_effects_in_phases(example, cli):
    answers = example("effects")
    for suffix in ("par", "std"):
        shutil.copy(answers / f"effects.{suffix}", f"EFFECTS.{suffix.upper()}")
    result = cli("port", "effects.tpl")
    assert result.exit_code == 0 and "Their errors: 10 of 10 agree" in result.stdout
    assert result.stdout.endswith("The results are the same as ADMB's.\n")


TWO_VALLEYS = """
    DATA_SECTION
    INITIALIZATION_SECTION
      a 0.9
    PARAMETER_SECTION
      init_number a
      objective_function_value f
    PROCEDURE_SECTION
      f = 100 * square(a * a - 1) + a * (3 - a * a);
"""


@pytest.mark.parametrize(
    ("objective", "estimate", "error", "status", "conclusion"),
    [
        (2, 1, 794**-0.5, 0, "The results are the same as ADMB's"),
        (2.000397, 1.001, 794**-0.5, 0, "The results are the same as ADMB's"),  # ADMB has stopped a little short
        (2, 1, 1.01 * 794**-0.5, 1, "so do the estimates, but what is in the .std does not"),
        (2.01, 1, 794**-0.5, 1, "The objective differs at ADMB's own estimates"),
        (-2, -1, 806**-0.5, 1, "agrees at ADMB's estimates, but the search has ended at another optimum. ADMB's is"),
    ],
)
def test_port_says_what_differs(template, cli, objective, estimate, error, status, conclusion):
    heading = f"# Number of parameters = 1 Objective function value = {objective:.6f}  Maximum gradient component = 0"
    std = f" index name value std.dev\n 1 a {estimate:.4e} {error:.4e}\n"
    result = cli("port", template(TWO_VALLEYS, par=f"{heading}\n# a:\n{estimate:.11f}\n", std=std))
    assert result.exit_code == status and conclusion in result.stdout


def test_port_keeps_an_edited_file_and_refuses_a_par_of_another_model(template, cli):
    name = template(TWO_VALLEYS)
    assert cli("port", name, "--json").json["comparison"] is None
    assert cli("port", name).exit_code == 0
    Path("m.py").write_text("# edited")
    assert "--force" in cli("port", name).stderr and Path("m.py").read_text() == "# edited"
    assert cli("port", name, "--out", name, "--force").exit_code == 2
    Path("m.par").write_text("# Objective function value = 1 Maximum gradient component = 0\n1 2\n")
    assert "has 2 values, and the template declares 1" in cli("port", name, "--force").stderr
    assert "admb.model" in Path("m.py").read_text()
