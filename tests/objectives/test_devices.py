import gzip
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import admbpy as ad
from admbpy import api
from admbpy.fitting import lbfgs, tolerances
from admbpy.objectives import batches, compiled, programs
from admbpy.objectives.job import Job
from admbpy.objectives.laplace import marginal
from admbpy.studies import bootstrap
from admbpy.template.loading import shipped

PLAIN = {
    "attrition": "hake_returns",
    "catage": "catch_at_age",
    "finance": "daily_returns",
    "grotag": "hake_tags",
    "growth": "hake_tags",
    "simple": "line",
    "spatial": "hake_stock",
    "vonb": "sizes_at_age",
    "vonbr": "sizes_at_age",
}
WITH_RANDOM_EFFECTS = {
    "individual_growth": "varied_tags",
    "mixed": "vessel_hauls",
    "state_space": "colony_counts",
    "state_space_stock": "cod_like_stock",
}


def host_calls(function, *args):
    """What a program, lowered for CUDA, leaves to the host: callbacks, transfers and the CPU's linear algebra."""
    traced = jax.jit(function).trace(*args)
    if callbacks := set(re.findall("callback", str(traced.jaxpr))):
        return callbacks  # lowering one needs the GPU itself
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return set(re.findall("callback|infeed|outfeed|is_host_transfer|lapack", text))


def test_every_built_in_model_is_listed():
    assert {*PLAIN, *WITH_RANDOM_EFFECTS} | {"catage_loops"} == {path.stem for path in shipped("models").rglob("*.py")}


@pytest.mark.parametrize("name", PLAIN | WITH_RANDOM_EFFECTS)
def test_the_model_as_written_lowers_for_cuda_with_no_host_callback(name):
    data_name = (PLAIN | WITH_RANDOM_EFFECTS)[name]
    job = Job(api.request(name, ad.example(data_name), robust=name == "growth" or None))
    assert job.objective.has_random_effects == (name in WITH_RANDOM_EFFECTS)
    graph, data, theta = job.compiled.graph, job.compiled.data, job.parameters.start
    evaluation = partial(compiled.evaluation, graph)
    assert not host_calls(evaluation, theta, data)
    assert not host_calls(partial(compiled.derivative, graph), theta, theta, data)
    assert not host_calls(jax.vmap(evaluation, (0, None)), np.tile(theta, (4, 1)), data)


@pytest.mark.parametrize("name", WITH_RANDOM_EFFECTS)
def test_every_program_of_a_laplace_fit_lowers_for_cuda_with_no_host_callback(name, monkeypatch):
    asked_for = []

    def recording(graph, key, function, args, device, clock):
        asked_for.append((str(key), function, args))
        return programs.program(graph, key, function, args, device, clock)

    for module in (batches, compiled, marginal):
        monkeypatch.setattr(module, "program", recording)
    assert ad.fit(name, ad.example(WITH_RANDOM_EFFECTS[name])).sound
    stages = ["prepare inner", "inner", "factorise", "solve", "invert", "outer", "cross"]
    if name != "individual_growth":  # whose reports do not depend on the effects
        stages.append("report partials")
    # A factorisation on the host would ask for no programs, and so fail here.
    for stage in stages:
        assert any(repr(stage) in key for key, _, _ in asked_for), stage
    for key, function, args in asked_for:
        assert not host_calls(function, *args), key


def test_a_host_callback_is_noticed():
    """A GMRF with one node that meets all the others has no narrow band, so it is factorised on the host."""
    precision = sparse.lil_array(400 * sparse.eye_array(400))
    precision[0, 1:] = precision[1:, 0] = -1

    def field(m):
        m.observe("x", np.ones(400), ad.GMRF([(m.param("weight", 1.0), precision.tocsr())]))

    job = Job(api.request(field))
    evaluation = partial(compiled.evaluation, job.compiled.graph)
    assert host_calls(evaluation, job.parameters.start, job.compiled.data) == {"callback"}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_gpu_that_is_absent(cli):
    result = cli("fit", "growth", "example:hake_tags", "--device", "gpu")
    assert result.exit_code == 2
    assert "[cuda]" in result.stderr


def test_bench_names_the_terms_in_its_trace(cli, tmp_path):
    result = cli("bench", "growth", "example:hake_tags", "--trace", tmp_path, "--json")
    builds = {"trace", "compile", "compile_exact_hessian", "compile_batch"}
    assert set(result.json["seconds"]) == builds | {"gradient", "hessian", "exact_hessian", "batched_gradient"}
    assert result.json["peak_memory_mb"] > 50
    assert b'"increment"' in gzip.decompress(next(tmp_path.rglob("perfetto_trace.json.gz")).read_bytes())


def rastrigin(m):
    x = m.param("x", [3.1, -4.0], lower=-5, upper=5)
    m.nll("f", x**2 + 3 * (1 - jnp.cos(2 * np.pi * x)))


def test_the_global_search_is_seeded_and_finds_the_lowest_valley():
    before = np.random.get_state()[1].copy()
    assert ad.fit(rastrigin).objective > 1
    a, b = (ad.fit(rastrigin, search=True, seed=3) for _ in range(2))
    assert a.sound and a.objective == pytest.approx(0, abs=1e-12)
    np.testing.assert_array_equal(a.estimates["x"], b.estimates["x"])
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    assert ad.fit(lambda m: m.nll("f", (m.param("x", 0.0) - 2) ** 2), search=True).estimates["x"] == pytest.approx(2)


def test_what_is_computed_outside_the_programs_follows_the_device(monkeypatch):
    """Without being told, JAX would put these on its first device, which is the GPU if there is one."""
    chosen = {}

    def spy(place, function):
        def spying(*args, **keywords):
            chosen[place] = jax.config.jax_default_device
            return function(*args, **keywords)

        return spying

    def model(m):
        m.observe("y", m.data("y"), ad.Normal(m.param("mean", np.zeros(2)), 1.0))

    monkeypatch.setattr(tolerances, "MAX_DENSE_COORDINATES", 1)
    monkeypatch.setattr(lbfgs, "minimise", spy("L-BFGS", lbfgs.minimise))
    monkeypatch.setattr(bootstrap, "_work", spy("study", bootstrap._work))
    fit = ad.fit(spy("model", model), {"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 3.0]]}, device="cpu")
    assert chosen.pop("L-BFGS") == fit._job.device
    monkeypatch.setattr(tolerances, "MAX_DENSE_COORDINATES", 2)
    fit.bootstrap(5)
    assert chosen == dict.fromkeys(("model", "study"), fit._job.device)
