import pytest

from admbpy.errors import InputError
from admbpy.porting import admb
from admbpy.porting.library.files import files_to_write
from admbpy.porting.library.inputs import DataFile


def test_nothing_reaches_the_disk_until_the_caller_writes_it(run):
    (run.folder / "log.txt").write_text("earlier\n")
    admb.ofstream("log.txt", admb.ios.out | admb.ios.app) << 1 << admb.endl
    admb.ofstream("new.txt") << "lost"
    admb.ofstream(".\\new.txt") << "kept"
    admb.ofstream("empty.txt")
    assert files_to_write(run) == {"log.txt": b"earlier\n1\n", "new.txt": b"kept", "empty.txt": b""}
    assert [path.name for path in run.folder.iterdir()] == ["log.txt"]


def test_a_muted_stream_writes_nothing_but_can_be_read_back(run):
    shown = []
    run.is_muted, run.screen = True, shown.append
    v, out = admb.vector("{1.23456789,2}"), admb.ofstream("scratch.dat")
    out << v
    admb.cout << "muted"
    v[:] = 0
    assert list(admb.ifstream("scratch.dat").read(v)) == [1.23457, 2]
    assert files_to_write(run) == {}
    run.is_muted = False
    out << "later"
    admb.cout << admb.setprecision(2) << 3.14159
    assert (files_to_write(run), shown) == ({"scratch.dat": b"later"}, ["3.1"])


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("../out.txt", "outside"),
        ("..\\out.txt", "outside"),
        ("{parent}/out.txt", "outside"),
        ("C:\\out.txt", "outside"),
        ("up/out.txt", "outside"),
        ("link.txt", "a link"),
        ("inner", "a folder"),
        (".hidden", "hidden"),
        ("missing/out.txt", "does not exist"),
        ("model.dat", "inputs"),
        ("MODEL.DAT", "inputs"),
        ("inner/../model.dat", "inputs"),
        ("a\0b", "usable"),
    ],
)
def test_a_file_that_may_not_be_written_is_skipped_with_a_warning(run, name, reason):
    (run.folder / "model.dat").write_text("1")
    (run.folder / "inner").mkdir()
    (run.folder / "up").symlink_to(run.folder.parent)
    (run.folder / "link.txt").symlink_to(run.folder / "other.txt")
    admb.cifstream("model.dat")
    admb.ofstream(name.format(parent=run.folder.parent)) << "text"
    admb.ofstream("inner/fine.txt") << "text"
    assert list(files_to_write(run)) == ["inner/fine.txt"]
    assert len(run.warnings) == 1 and reason in run.warnings[0]


def test_files_have_a_limit_on_their_size(run, monkeypatch):
    monkeypatch.setattr("admbpy.porting.library.files.LARGEST_FILE", 10)
    monkeypatch.setattr("admbpy.porting.library.output.LARGEST_FILE", 10)
    (run.folder / "long.dat").write_text("1 " * 10)
    with pytest.raises(InputError, match="larger than the limit"):
        admb.ifstream("long.dat")
    admb.ofstream("long.txt") << "x" * 11 << "x"
    assert files_to_write(run) == {}
    assert "too long" in run.warnings[0]


def test_comments_positions_and_names_in_another_case(run):
    (run.folder / "Data").mkdir()
    (run.folder / "Data" / "Stock.DAT").write_bytes(b"# title\r\n007 cod.ctl # note 5\r\n1.5e1, -.5\r\n2.0 a b\r\n")
    stream = DataFile("data\\stock.dat")
    assert (stream.read(int), stream.read(str)) == (7, "cod.ctl")
    position = stream.tellg()
    assert (list(stream.read(admb.vector(1, 2))), stream.read(int), stream.getline()) == ([15, -0.5], 2, "a b")
    stream.seekg(position)
    assert run.warnings == []
    assert stream.read(int) == 1
    assert run.warnings == ["data\\stock.dat, line 3: '1.5e1,' is read as 1, as ADMB reads it."]
    assert not admb.ifstream("Data")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n# c\nNA", r"x\.dat, line 3: 'NA' is not a number, for value 3 of the 3 in 'catch'"),
        ("1\n2\n", r"x\.dat, line 2: the file ends before value 3 of the 3 in 'catch'"),
    ],
)
def test_a_bad_or_missing_datum_gives_its_place(run, text, message):
    (run.folder / "x.dat").write_text(text)
    with pytest.raises(InputError, match=message):
        DataFile("x.dat").read(admb.vector(1, 3), "catch")


def test_a_failed_read_warns_unless_the_template_tests_for_it(run):
    (run.folder / "x.dat").write_text("1 2\n")
    stream, values = admb.ifstream("x.dat"), []
    while not stream.eof():
        values.append(stream.read(float))
    assert (values, run.warnings) == ([1, 2, 0], [])
    admb.ifstream("x.dat").read(admb.vector(1, 3))
    admb.ifstream("absent.dat").read(int)
    assert [warning.split(".")[0:2] for warning in run.warnings] == [
        ["x", "dat, line 1: the file ends before value 3 of the 3 in an array"],
        ["absent", "dat is read, but there is no such file"],
    ]


def test_the_command_line(run):
    run.arguments = ("model", "-sim", "12", "3", "-nohess")
    local = admb.Locals()
    index = admb.option_match(admb.argc(), admb.argv(), "-sim", admb.reference(local, "count"))
    assert (admb.atoi(admb.argv()[index + 1]), local.count) == (12, 2)
    assert admb.option_match(admb.argc(), admb.argv(), "-retro") == -1


def test_strings():
    names = admb.adstring_array()
    names += "trawl"
    names += admb.to_upper(admb.substring("longline", 1, 4))
    assert (names.indexmax(), names[2], admb.pos("aw", names(1))) == (2, "LONG", 3)
    with pytest.raises(InputError, match="index 3 is outside strings with the range 1 to 2"):
        names[3]
