"""The folder of compiled programs."""

import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import admbpy as ad
from admbpy.objectives import cache, environment, executables, graph, programs

A, B, C = (letter * 64 for letter in "abc")
Y = np.array([1.0, 2.0, 6.0])
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ADMBPY_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("ADMBPY_CACHE_MB", raising=False)
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "cache"
    jax.config.update("jax_enable_compilation_cache", before)


def fit_afresh():
    """As a new process would, with no program in memory."""
    graph._GRAPHS.clear()
    programs._BY_LOWERED.clear()
    fit = ad.fit(lambda m: m.observe("y", Y, ad.Normal(m.param("mean", 0.0), 1.0)))
    assert fit.estimates["mean"] == pytest.approx(3)


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-99] + b"?" + b[-98:]])
def test_a_damaged_entry_heals(folder, damage, capfd):
    fit_afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.read(folder, entry.stem) is None
    fit_afresh()
    assert cache.read(folder, entry.stem)
    assert capfd.readouterr().err == ""


def test_the_folder_may_go_or_be_of_no_use(folder, capfd):
    fit_afresh()
    shutil.rmtree(folder)
    fit_afresh()
    assert len(list(folder.iterdir())) == 1
    shutil.rmtree(folder)
    folder.write_text("a file in its place")
    fit_afresh()
    assert capfd.readouterr().err == ""


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    fit_afresh()
    assert not list(folder.iterdir())


def test_the_least_recently_used_go_and_only_ours(folder, monkeypatch):
    monkeypatch.setenv("ADMBPY_CACHE_MB", "0.0025")
    for key in (A, B):
        cache.write(folder, key, bytes(1000))
    others = [folder / name for name in ("notes.txt", f"jit_f-{A}-cache", "mine.admbpy-program")]
    abandoned = folder / f"{A}.admbpy-program.x1.part"
    for path in (*others, abandoned):
        path.write_bytes(bytes(5000))
    for age, path in enumerate(sorted(folder.iterdir())):
        os.utime(path, (age, age))
    assert cache.read(folder, A)
    cache.write(folder, C, bytes(1000))
    assert [bool(cache.read(folder, key)) for key in (A, B, C)] == [True, False, True]
    assert all(path.exists() for path in others) and not abandoned.exists()


@pytest.mark.parametrize("given", ["1 GB", "-1", "nan"])
def test_a_limit_that_is_no_size(given, monkeypatch):
    monkeypatch.setenv("ADMBPY_CACHE_MB", given)
    with pytest.raises(ad.InputError, match="ADMBPY_CACHE_MB"):
        cache.size_limit()


def test_a_reader_never_sees_half_an_entry(folder):
    contents = [bytes([i]) * 200_000 for i in range(4)]
    cache.write(folder, A, contents[0])

    def write_and_read(content):
        cache.write(folder, A, content)
        return cache.read(folder, A)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(write_and_read, contents * 10))
    assert all(content in contents for content in found if content is not None or os.name == "posix")


def test_an_entry_under_another_name_is_not_used(folder):
    cache.write(folder, A, b"program")
    (entry,) = folder.iterdir()
    entry.rename(entry.with_stem(B))
    assert cache.read(folder, B) is None


@on_posix
def test_what_others_can_write_is_not_trusted(folder):
    cache.write(folder, A, b"program")
    (entry,) = folder.iterdir()
    for path in (entry, folder):
        assert cache.read(folder, A) == b"program"
        mode = path.stat().st_mode
        path.chmod(0o777)
        assert cache.read(folder, A) is None
        path.chmod(mode)


def test_a_pickle_that_names_other_code_is_not_opened(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    for content in (MakesFolder(), (pickle.dumps(MakesFolder()), pickle.dumps(None))):
        assert executables.from_bytes(pickle.dumps(content), (), jax.devices()) is None
    assert not (tmp_path / "made").exists()


def test_switching_it_off_and_jaxs_own_settings(folder, monkeypatch):
    assert cache.cache_folder() == folder
    assert jax.config.values["jax_compilation_cache_dir"] == os.environ.get("JAX_COMPILATION_CACHE_DIR")
    jax.config.update("jax_compilation_cache_dir", str(folder / "of_jax"))
    try:
        assert cache.cache_folder() is None
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_enable_compilation_cache", False)  # as admbpy bench does
    fit_afresh()
    jax.config.update("jax_enable_compilation_cache", True)
    monkeypatch.setenv("ADMBPY_CACHE", "")
    fit_afresh()
    assert not folder.exists()


def test_another_setting_of_jax_is_another_entry(folder):
    fit_afresh()
    with jax.default_matmul_precision("highest"):
        fit_afresh()
    assert len(list(folder.iterdir())) == 2


def test_source_that_is_edited_while_it_runs_gives_no_key(monkeypatch):
    monkeypatch.setattr(environment, "_LOADED_AT", 0.0)
    assert environment.source() is None


SCRIPT = """
import json, sys, jax, numpy as np, admbpy as ad
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **about: events.append(f'{event} {about}'))

def ours(m):
    effects = m.random("u", np.zeros(2))
    m.prior("u", effects, ad.MultivariateNormal(np.zeros(2), m.param("v", 1.0, lower=0) * np.eye(2)))
    m.observe("y", [3.0, -3.0], ad.Normal(effects, 1.0))

class Shifted(ad.Normal):
    def log_density(self, y):
        return super().log_density(y - float(sys.argv[1]))

v = ad.fit(ours, progress=False).estimates["v"]
lowered = sum("mlir" in event and "platform_index" not in event for event in events)  # that one is for sparsity
users = lambda m: m.observe("y", [1.0, 5.0], Shifted(m.param("mean", 0.0), 1.0))
mean = ad.fit(users, progress=False).estimates["mean"]
print(json.dumps({"v": v, "lowered": lowered, "mean": mean}))
"""


def test_a_new_process_loads_what_is_stored_and_nothing_stale(folder, tmp_path):
    package = shutil.copytree(Path(ad.__file__).parent, tmp_path / "admbpy")

    # Source that changed just before it was imported gives no key, which would leave the key untested.
    marked = package / "objectives" / "environment.py"
    marked.write_text(marked.read_text().replace("time.time() - 2.0", "time.time()"))

    def run(shift):
        done = subprocess.run([sys.executable, "-c", SCRIPT, str(shift)], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout)

    first, second = run(1), run(2)
    assert first["lowered"] > 0
    assert second == {"v": pytest.approx(8), "lowered": 0, "mean": pytest.approx(1)}  # LAPACK ran, with nothing lowered
    with open(package / "distributions" / "normal.py", "a") as source:
        source.write("\n_plain = Normal.log_density\nNormal.log_density = lambda self, y: _plain(self, 2 * y)\n")
    assert run(2)["v"] == pytest.approx(35)


def test_the_results_of_a_stored_program_have_the_types_of_other_arrays():
    args = (np.ones((2, 3)),)
    built = jax.jit(lambda x: x + 1).lower(*args).compile()
    loaded = executables.from_bytes(executables.to_bytes(built), args, jax.devices()[:1])
    assert jax.typeof(loaded(*args)) == jax.typeof(built(*args))
