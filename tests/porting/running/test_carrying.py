"""What one evaluation of a template takes from others, and objectives that are not finite."""

from pathlib import Path

import pytest

import admbpy as ad

pytestmark = pytest.mark.filterwarnings("ignore::admbpy.FitWarning")  # each test looks at the problems themselves


def two_phases(procedure, rest=""):
    """The procedure starts on line 14."""
    return f"""
        DATA_SECTION
          number y
          int count
          !! y = 3; count = 0;
        PARAMETER_SECTION
          init_number a
          init_number b(2)
          number x
          sdreport_number s
          objective_function_value f
        PROCEDURE_SECTION
          s = a;
          f = square(b - 1);
          {procedure}
        {rest}
    """


def messages(fit, kind):
    return " ".join(problem.message for problem in fit.problems if problem.kind == kind)


@pytest.mark.parametrize(
    ("procedure", "rest", "expected"),
    [
        ("if (current_phase() == 1) y = 5; f += square(a - y);", "", 5),
        ("if (count == 0) {y += 1; count = 1;} f += square(a - y);", "", 4),
        ("count++; if (count == 500) cout << count; f += square(a - y);", "", 3),
        ("f += square(a - y);", "REPORT_SECTION\n          y *= 10;", 30),
        ("f += square(a - y);", "BETWEEN_PHASES_SECTION\n          y += current_phase();", 6),
        ("if (a > 1) x = 2; else x = 4; x = y; f += square(a - x);", "", 3),
    ],
)
def test_known_values_are_kept_as_admb_keeps_them(template, procedure, rest, expected):
    fit = ad.fit(template(two_phases(procedure, rest)))
    assert fit.estimates["a"] == pytest.approx(expected) and not fit.problems


@pytest.mark.parametrize(
    ("procedure", "rest", "name"),
    [
        ("if (last_phase()) f += square(a - 2 * x); else {x = a; f += square(a - y);}", "", "x"),
        ("f += square(a - y);", "REPORT_SECTION\n          y = 2 * value(a);", "y"),
        ("f += square(a - y);", "BETWEEN_PHASES_SECTION\n          if (last_phase()) y = 2 * value(a);", "y"),
    ],
)
def test_what_an_earlier_phase_has_left_is_taken_from_its_end(template, procedure, rest, name):
    fit = ad.fit(template(two_phases(procedure, rest)))
    assert fit.estimates["a"] == pytest.approx(6) and fit.se["a"] == pytest.approx(0.5**0.5)
    assert fit.sound and f"The last phase reads {name} as an earlier phase" in messages(fit, "template")


@pytest.mark.parametrize(
    ("procedure", "rest", "message"),
    [
        ("y += 0.001; f += square(a - y);", "", "reads y, which every evaluation changes"),
        ("count++; if (count > 100) f += a; f += square(a);", "", "reads count, which every evaluation changes"),
        ("x += square(a - y) + 1; f += x;", "", "may read x before the evaluation has set it"),
        ("f += square(a - randn(rng));", "GLOBALS_SECTION\n          random_number_generator rng(1);", "reads rng"),
    ],
)
def test_an_objective_that_changes_at_every_evaluation_is_unsound(template, procedure, rest, message):
    fit = ad.fit(template(two_phases(procedure, rest)))
    assert not fit.sound and message in messages(fit, "carried_over")


@pytest.mark.parametrize(
    "procedure",
    ["f += square(posfun(a + 1, 0.01, x) - y); f += x;", "f += square(a - x); x = 1 + b;"],
    ids=["a penalty that is never reset, while it is zero", "a value that is set too late"],
)
def test_a_carried_value_that_is_steady_gives_only_a_warning(template, procedure):
    fit = ad.fit(template(two_phases(procedure)))
    assert fit.sound and fit.estimates["a"] == pytest.approx(2)
    assert "may read x before the evaluation has set it. As in ADMB" in messages(fit, "template")


def test_the_objective_is_that_outside_sd_phase(template):
    fit = ad.fit(template(two_phases("f += square(a - y); if (sd_phase()) {f += a; s = 2 * a;}")))
    assert fit.estimates["a"] == pytest.approx(3) and fit.estimates["s"] == pytest.approx(6)
    assert "changes when sd_phase() is true" in messages(fit, "template")


def test_value_gives_the_zero_of_the_gradient_and_admbs_errors(example, cli):
    """The estimates in ADMB's files are those of a Poisson regression, which has the same equations."""
    result = cli("port", "stopped.tpl", "--par", example("stopped") / "stopped.par", "--json")
    assert result.exit_code == 0
    for part in ("estimates", "errors", "sdreport_errors"):
        assert all(row["admbpy"] == pytest.approx(row["admb"], rel=1e-4) for row in result.json["comparison"][part])
    said = " ".join(result.json["warnings"])
    assert "later, from_report is read before it is set" in said and "reaches only sdreport variables" in said
    assert "uses value() of a variable" in said


def test_a_loop_that_does_not_end_within_its_limit_is_named(template):
    name = template(two_phases("x = 100 + a; while (x > 1) x /= 2;\n          f += square(a - y) + 0 * x;"))
    with pytest.raises(ad.InputError, match=r"(?s)m\.tpl, line 14: .*not ended after 3 turns.*--set loop_limit=N"):
        ad.fit(name, options={"loop_limit": 3})
    assert ad.fit(name, options={"loop_limit": 8}).estimates["a"] == pytest.approx(3)


def test_a_search_that_ends_against_an_exit_says_so(template):
    fit = ad.fit(template(two_phases('f += square(a - y);\n          if (a > 2) {cerr << "too big"; exit(1);}')))
    assert not fit.sound
    assert "m.tpl, line 15" in messages(fit, "guard") and "too big" in messages(fit, "guard")


def test_the_line_that_spoils_the_objective_is_named_and_a_harmless_one_is_not(template):
    name = template(two_phases("x = sqrt(a - 1);\n          x = log(a - y);\n          f += square(x);"))
    with pytest.raises(ad.InputError, match=r"m\.tpl, line 15: x = log\(a - y\);\nHere log\(-3\) gives nan"):
        ad.fit(name)
    assert [path.name for path in Path().iterdir()] == ["m.tpl"]
