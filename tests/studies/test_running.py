"""Saving and resuming studies, several devices, and a cluster on loopback."""

import json
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from expected_warnings import tolerates_short_chains

import admbpy as ad
from admbpy.progress import Display
from admbpy.studies import bootstrap, cluster, profiles, runner

TAGS = ad.example("hake_tags")


@pytest.fixture
def fit():
    return ad.fit("growth", TAGS)


def test_studies_are_saved_whole(fit, tmp_path):
    fit.profile("K"), fit.bootstrap(20), fit.jitter(5), fit.sweep("Linf", [100, 120]), fit.simtest(5, profile="K")
    fit.save(tmp_path)
    loaded = ad.load(tmp_path)
    assert list(loaded.studies) == list(fit.studies)
    for key, study in fit.studies.items():
        assert str(loaded.studies[key]) == str(study) and loaded.studies[key].values == study.values
        for name, table in study.tables.items():
            pd.testing.assert_frame_equal(loaded.studies[key].tables[name], table)
    with pytest.raises(ad.InputError, match="model="):
        loaded.profile("K")
    assert ad.load(tmp_path, "growth", TAGS).profile("K").upper == pytest.approx(fit.studies["profile K"].upper)


def test_a_folder_gathers_the_studies_of_one_fit_only(cli, tmp_path):
    cli("profile", "growth", TAGS, "K", "--out", tmp_path)
    cli("bootstrap", "growth", TAGS, "-n", 10, "--out", tmp_path)
    assert list(ad.load(tmp_path).studies) == ["profile K", "bootstrap"]
    cli("fit", "growth", TAGS, "--robust", "--out", tmp_path)
    assert not ad.load(tmp_path).studies and not list(tmp_path.glob("profile*"))


def test_an_interrupted_study_resumes(fit, tmp_path, monkeypatch):
    whole, work, done = fit.bootstrap(100).replicates, bootstrap._work, []

    def interrupted_once(*args):
        done.append(len(args[-1]))
        if len(done) == 4:
            raise KeyboardInterrupt
        return work(*args)

    monkeypatch.setattr(bootstrap, "_work", interrupted_once)
    with pytest.warns(ad.FitWarning, match="Interrupted after 60 of 100"):
        partial = fit.bootstrap(100, chunk=20, out=tmp_path)
    assert (partial.n, partial.sound) == (60, False)
    next(tmp_path.rglob("20.npz")).write_bytes(b"cut short")
    resumed = fit.bootstrap(100, chunk=25, out=tmp_path)
    assert sum(done[4:]) == 60 and resumed.sound and not (tmp_path / ".unfinished").exists()
    pd.testing.assert_frame_equal(resumed.replicates, whole, rtol=1e-10)


@pytest.mark.parametrize("made_by", ["the first release", "other code", "code with other names"])
def test_work_that_other_code_kept_is_done_again(fit, tmp_path, monkeypatch, made_by):
    expected = fit.profile("K")
    with monkeypatch.context() as other:
        other.setattr(runner.Runner, "__exit__", lambda *_: None)  # as if it had been killed at the very end
        if made_by == "other code":
            other.setattr(runner, "code_version", lambda: "0.1.0+other")
        fit.profile("K", out=tmp_path, progress=False)
    kept = sorted((tmp_path / ".unfinished").rglob("*.npz"))
    assert len(kept) == 2
    with np.load(kept[0]) as arrays:
        rows = dict(arrays)
    if made_by != "other code":
        rows["slopes"] = rows.pop("gradient")
    if made_by == "the first release":
        del rows["stamp"]
    np.savez(kept[0], **rows)

    side, redone = profiles._side, []
    monkeypatch.setattr(profiles, "_side", lambda *args: redone.append(1) or side(*args))
    pd.testing.assert_frame_equal(fit.profile("K", out=tmp_path).curve, expected.curve)
    assert len(redone) == (2 if made_by == "other code" else 1)
    assert not (tmp_path / ".unfinished").exists()


@pytest.mark.parametrize(
    "chosen", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".2"}]
)
def test_a_worker_shares_the_gpu_unless_the_user_has_chosen(fit, monkeypatch, chosen):
    environment, seen = dict(chosen), []
    monkeypatch.setattr(cluster, "os", SimpleNamespace(environ=environment))
    monkeypatch.setattr(cluster, "_opened", lambda *_: seen.append(dict(environment)) or (fit._job, lambda *_: {}))
    cluster._on_worker(b"", np.arange(1))
    assert seen == [chosen or {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}]


@tolerates_short_chains
def test_every_local_device_is_used_with_the_same_result(fit):
    script = (
        "import admbpy as ad, json; fit = ad.fit('growth', ad.example('hake_tags'));"
        "K = list(fit.bootstrap(50).replicates.K); draws = fit.sample(25, chains=2, warmup=25)['posterior']['K'];"
        "programs = [p for key, p in fit._job.compiled.graph.once.built.items() if key[0] == ('batch', 'replicates')];"
        "print(json.dumps([K, draws[:, :3].values.tolist(), len(programs[0].output_shardings.device_set)]))"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    K, draws, devices = json.loads(subprocess.check_output([sys.executable, "-Wignore", "-c", script], env=environment))
    assert devices == 3
    np.testing.assert_allclose(K, fit.bootstrap(50).replicates["K"], rtol=1e-8)
    np.testing.assert_allclose(draws, fit.sample(25, chains=2, warmup=25)["posterior"]["K"][:, :3], rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_cluster_gives_the_same_though_a_worker_is_killed(fit, cli, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as workers,
        workers.get_client() as client,
    ):
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill_once(_, what, done, total):
            if not killed:
                os.kill(victim, signal.SIGKILL)
                killed.append(done)

        monkeypatch.setattr(Display, "counting", kill_once)
        remote = fit.bootstrap(3000, chunk=20, scheduler=client)
        assert killed == [20] and victim not in client.run(os.getpid).values()
        pd.testing.assert_frame_equal(remote.replicates, fit.bootstrap(3000).replicates, rtol=1e-10)

        there = cli("profile", "growth", TAGS, "K", "--scheduler", workers.scheduler_address, "--json").json
        assert there["upper"] == pytest.approx(fit.profile("K").upper)

        def closure(m):
            m.observe("y", m.data("y"), ad.Normal(m.param("mean", 0.0), m.option("sd", 1.0)))

        small = ad.fit(closure, pd.DataFrame({"y": [1.0, 2, 4]}))
        for study in (lambda **run: small.sweep("sd", [1, 2], **run), lambda **run: small.jitter(4, **run)):
            assert str(study(scheduler=client)) == str(study())
