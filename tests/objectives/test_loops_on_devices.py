"""Loops are for the CPU. There need be no GPU for these tests, which only pretend to have one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import admbpy as ad
from admbpy import api
from admbpy.objectives import devices, job

GPU = SimpleNamespace(platform="gpu")


@ad.loops
def helper(x):
    return np.exp(x) - 2 * x


@ad.loops
def marked(m):
    m.nll("f", helper(m.param("x", 0.0)))


def with_helper(m):
    m.nll("f", helper(m.param("x", 0.0)))


def with_helper_in_a_scan(m):
    m.nll("f", jax.lax.scan(lambda x, _: (helper(x), None), m.param("x", 0.0), length=2)[0])


def test_a_gpu_is_refused_before_one_is_looked_for(cli):
    result = cli("fit", "catage_loops", "example:catch_at_age", "--device", "gpu")
    assert result.exit_code == 2
    assert "loops are for the CPU" in result.stderr and "finds no GPU" not in result.stderr


def test_a_marked_model_takes_the_cpu_where_the_default_is_a_gpu(monkeypatch):
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else [GPU])
    assert devices.find_device(None) is GPU
    assert job.Job(api.request(marked)).device is cpus[0]


def test_a_marked_helper_is_noticed_only_on_a_gpu(monkeypatch):
    assert not job.Job(api.request(with_helper, device="cpu")).notices
    monkeypatch.setattr(job, "slow_helpers", lambda program, device: devices.slow_helpers(program, GPU))
    assert not job.Job(api.request(lambda m: m.nll("f", m.param("x", 0.0) ** 2))).notices
    assert [notice.kind for notice in job.Job(api.request(with_helper_in_a_scan)).notices] == ["device"]
    with pytest.warns(ad.FitWarning, match="slow on a GPU"):
        fit = ad.fit(with_helper)
    assert fit.sound and fit.estimates["x"] == pytest.approx(np.log(2))
