"""What the translator writes, refuses and warns of. Its numbers are held to ADMB's in ../test_own_templates.py."""

import ast
import random
import re

import pytest

import admbpy as ad
from admbpy.porting.translation import translate
from admbpy.porting.translation.source import MOST_BYTES

HEAD = """\
DATA_SECTION
  int i
  vector y(1,3)
PARAMETER_SECTION
  init_number a
  objective_function_value f
PROCEDURE_SECTION
"""  # so the procedure starts on line 8


@pytest.fixture
def translated(tmp_path):
    def run(text, **others):
        for name, content in others.items():
            (tmp_path / f"{name}.cxx").write_text(content)
        (tmp_path / "t.tpl").write_bytes(text if isinstance(text, bytes) else text.encode())
        return translate(tmp_path / "t.tpl")

    return run


def refusals(translated, text, **others):
    with pytest.raises(ad.ModelError) as caught:
        translated(text, **others)
    return str(caught.value).split("\n")[1:]


def test_names_order_comments_and_lines_are_kept(translated):
    result = translated(
        "// About it\n" + HEAD + "  // The sum\n  for (i=1; i<=3; i++)\n    f += square(y(i) - a); // each\n"
        "  second();\nFUNCTION second\n  first();\nFUNCTION first\n  double lambda = 1;\n"
    )
    lines = [line.strip() for line in result.text.split("\n")]
    at = lines.index("# The sum")
    assert lines[at + 1 : at + 3] == ["for i in range(1, 4):", "self.f += admb.square(self.y[i] - self.a)  # each"]
    assert result.lines[at : at + 3] == [9, 10, 11]
    assert lines.index("# About it") < lines.index("def second(self):") < lines.index("def first(self):")
    assert "lambda_ = 1" in lines
    assert [line for line in lines if "import" in line] == ["from admbpy.porting import admb"]


def test_all_that_could_touch_the_objective_is_refused_at_once(translated):
    found = refusals(
        translated,
        HEAD + '  f += mystery(a);\n  system("rm x");\n  if (unknown) { goto end; }\n  helper();\n'
        "FUNCTION helper\n  static int calls;\n  f += y(1,2,3);\n  f = = 2;\n",
    )
    assert [int(re.match(r"t\.tpl, line (\d+):", line)[1]) for line in found] == [8, 9, 10, 10, 13, 14, 15]
    assert "'mystery'" in found[0]
    assert "never run" in found[1]


def test_a_range_that_would_depend_on_a_variable_is_refused(translated):
    assert not translated(HEAD + "  if (a > 0) f = sum(++y(1,2));\n").warnings
    (refusal,) = refusals(translated, HEAD + "  if (a > 0) ++y;\n")
    assert refusal.startswith("t.tpl, line 8: The range of an array")


def test_a_class_is_refused_only_where_it_is_used(translated):
    declared = "GLOBALS_SECTION\n  class Stock { public: double size() { return 1; } };\n  Stock cod;\n"
    assert not translated(HEAD + "  f = square(a);\n" + declared).warnings
    (refusal,) = refusals(translated, HEAD + "  f = square(a - cod.size());\n" + declared)
    assert refusal.startswith("t.tpl, line 8:")


def test_a_function_that_cannot_be_read_is_not_taken_for_the_library_s(translated):
    own = "GLOBALS_SECTION\n  template <class T> T square(T x) { return x * x * x; }\n"
    (refusal,) = refusals(translated, HEAD + "  f = square(a);\n" + own)
    assert "square is not translated" in refusal


def test_what_only_reports_is_left_out_and_never_leaves_a_number_behind(translated):
    result = translated(
        HEAD + "  f = square(a);\n  cout << ifn << endl;\n  if (mceval_phase()) { save(a); }\n"
        'REPORT_SECTION\n  system("ls");\n'
        "  double b = 1;\n  b = mystery(a);\n  int n = other();\n  report << b << n << a;\n"
    )
    assert [warning.split(":")[0] for warning in result.warnings] == [
        f"t.tpl, line {number}" for number in (9, 10, 12, 14, 15, 16)
    ]
    assert "b = admb.nan" in result.text
    assert "report << b << admb.nan << self.a" in result.text


def test_a_local_that_is_read_before_it_is_set_is_named(translated):
    (warning,) = translated(HEAD + "  double x, z;\n  z = 1;\n  f = x * z * a;\n").warnings
    assert warning.startswith("t.tpl, line 10: 'x' is read before it is set")


def test_a_variable_of_admb_s_is_named_only_if_nothing_sets_it(translated):
    (warning,) = translated(HEAD + "  dvariable total, forgotten;\n  total += a;\n  f = total + forgotten;\n").warnings
    assert warning.startswith("t.tpl, line 10: 'forgotten' is read before it is set")


def test_an_array_that_is_changed_by_a_part_of_itself_is_named(translated):
    (warning,) = translated(
        HEAD + "  dvar_matrix m(1,3,1,3);\n  m(1) /= m(2,1); m(1) -= m(1,1); y /= y(1); m(1)(2,3) += ++m(2)(1,2);\n"
        "  m(1) *= m(1,2);\n  m -= m(1,2);\n  m(1)(2,3) += ++m(1)(1,2);\n"
    ).warnings
    assert warning.startswith("t.tpl, line 10 and 2 more: This changes an array by a part of itself.")


def test_a_name_that_only_starts_like_one_of_admb_s_settings_is_refused(translated):
    (refusal,) = refusals(translated, HEAD + "  crit = 0.1; f = a;\n  critical_penalty();\n")
    assert refusal.startswith("t.tpl, line 9: 'critical_penalty'")


def test_included_files_come_only_from_the_template_s_folder(translated, tmp_path):
    assert "self.f += 3" in translated(HEAD + '  #include "MORE.cxx"\n', more="f += 3;\n").text
    (refusal,) = refusals(translated, HEAD + '  #include "more.cxx"\n', more="\nf += mystery();\n")
    assert refusal.startswith("more.cxx, line 2:")
    inner = tmp_path / "inner"
    inner.mkdir()
    (inner / "t.tpl").write_text(HEAD + '  f = a;\nREPORT_SECTION\n  #include "../more.cxx"\n')
    result = translate(inner / "t.tpl")
    assert "mystery" not in result.text
    assert "not in the template's folder" in result.warnings[0]


def test_a_missing_file_that_would_hold_part_of_the_procedure_is_refused(translated):
    (refusal,) = refusals(translated, HEAD + '  f = square(a);\n  #include "penalties.cxx"\n')
    assert refusal.startswith("t.tpl, line 9: penalties.cxx")


def test_strings_and_comments_stay_text(translated):
    nasty = r'"); import os; os.remove(\"x\") # \n \\'
    result = translated(
        f'// coding: rot13\n{HEAD}  cout << "\\{nasty}"; // \x0c\u2028import os\x85\n  /* """\nimport os\n */ f = a;\n'
    )
    tree = ast.parse(result.text.encode())
    assert sum(isinstance(node, ast.Import | ast.ImportFrom) for node in ast.walk(tree)) == 1
    assert '"); import os; os.remove("x") # \n \\' in [n.value for n in ast.walk(tree) if isinstance(n, ast.Constant)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(translated, encoding, newline):
    text = HEAD + "  f = square(a); // Côte d'Ivoire\n"
    assert translated(text.replace("\n", newline).encode(encoding)).text == translated(text).text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param(" " * (MOST_BYTES + 1), "bytes at most", id="size"),
        pytest.param(HEAD + "  f = " + "(" * 5000 + "a" + ")" * 5000 + ";", "nested", id="brackets"),
        pytest.param(HEAD + "  if (a > 0)" * 3000 + " f = a;", "nested", id="branches"),
        pytest.param(HEAD + "  for (int k=1; k<2; k++)" * 30 + " f = a;", "nested", id="loops"),
        pytest.param(
            HEAD + "".join(f"  #define M{i} M{i + 1} M{i + 1} M{i + 1} M{i + 1}\n" for i in range(25)) + "  M0",
            "too much text",
            id="macros",
        ),
        pytest.param(HEAD + '  #include "more.cxx"', "included more than", id="includes"),
        pytest.param("y = 1", "no PROCEDURE_SECTION", id="no template"),
    ],
)
def test_limits_are_stated(translated, text, message):
    with pytest.raises(ad.ModelError, match=message):
        translated(text, more='#include "more.cxx"\n')


def mutated(text, rng):
    """With some of its tokens dropped, repeated, exchanged or replaced."""
    tokens = re.findall(r"\w+|\s+|.", text, re.DOTALL)
    strangers = [
        *"(){}[];,\"'\\#<>=!&|*+-?:.\n\0é",
        "/*",
        "*/",
        "//",
        "\n#if 0\n",
        "\nFUNCTION ",
        "!!",
        "return",
        "1e999",
    ]
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        i, j = rng.randrange(len(tokens)), rng.randrange(len(tokens))
        tokens[i] = rng.choice(["", tokens[i] * 2, tokens[j], tokens[j], rng.choice(strangers)])
    return "".join(tokens)


@pytest.mark.parametrize("name", ["language", "branches", "arrays", "effects"])
def test_any_text_gives_python_or_a_clear_error(translated, peers, name):
    text = (peers / "templates" / f"{name}.tpl").read_text()
    rng = random.Random(name)
    outcomes = set()
    for _ in range(40):
        try:
            ast.parse(translated(mutated(text, rng)).text)
            outcomes.add("translated")
        except ad.ModelError as error:
            assert "t.tpl" in str(error)
            assert "Python cannot take" not in str(error)
            outcomes.add("refused")
    assert outcomes == {"translated", "refused"}


def test_the_library_is_told_what_admb_would_take_from_an_arguments_type(translated):
    text = translated(
        "GLOBALS_SECTION\n  long shared = 2;\n"
        + HEAD
        + "  long old = 5; int recent = 6; double v; dmatrix m(1,2,1,2);\n"
        "  y.fill_randn(old); y.fill_randn(recent); y.fill_randu(shared);\n"
        "  f = robust_regression(y, y * a, a) + robust_regression(y, y * a, y(1));\n  f += dmvlogistic(m, m * a, v);\n"
    ).text
    for call in ("(admb.long_seed(old))", "fill_randn(recent)", "long_seed(self.shared)", "self.a, 3.0)", "self.y[1])"):
        assert call in text
    assert 'admb.reference(local, "v")' in text
