"""Timing whole processes, and building and running the TMB peers."""

import compileall
import functools
import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parent.parent
ADMBPY = [sys.executable, "-m", "admbpy"]
BARE_IMPORTS = [sys.executable, "-c", "import jax.numpy, pandas"]


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


@functools.cache
def byte_compile() -> None:
    """As pip does when it installs. Under PYTHONDONTWRITEBYTECODE, each process would compile admbpy's source anew."""
    package = importlib.util.find_spec("admbpy")
    if package is None or package.origin is None:
        raise SystemExit("admbpy is not installed.")
    compileall.compile_dir(Path(package.origin).parent, quiet=1)


def process(command: Sequence[Any], cache: str | None = None, allowed: Sequence[int] = (0,)) -> Run:
    """One whole process. Without ``cache`` it starts with an empty compilation cache."""
    byte_compile()
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as output:
        environment = os.environ | {"ADMBPY_CACHE": cache or empty}
        began = time.perf_counter()
        child = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - began, status
        if os.waitstatus_to_exitcode(status) not in allowed:
            raise SystemExit(f"{' '.join(map(str, command))} failed")
        output.seek(0)
        return Run(seconds, usage.ru_maxrss / 1024, output.read())


def in_turn(*commands: Sequence[Any], repeats: int = 9) -> list[float]:
    """Median seconds of each command, run in turn so that a busy spell falls on all alike."""
    rounds = [[process(command).seconds for command in commands] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def timed(function: Callable[[], Any], repeats: int) -> float:
    """Median seconds, after one call that is not counted."""
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def tmb(script: str, template: str, inputs: Any) -> dict[str, Any]:
    """Run ``peers/SCRIPT.R`` on a template. ADMBPY_PEERS names a folder in which builds are kept between runs."""
    if not shutil.which("Rscript"):
        raise SystemExit("The peer needs R: apt-get install r-cran-tmb r-base-dev r-cran-jsonlite")
    peers = Path(__file__).parent / "peers"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("ADMBPY_PEERS", scratch))
        folder.mkdir(exist_ok=True)
        for source in (peers / f"{template}.cpp", peers / "common.R"):
            shutil.copy2(source, folder)
        (folder / "input.json").write_text(json.dumps(inputs, default=lambda array: array.tolist()))
        done = subprocess.run(["Rscript", peers / f"{script}.R", template], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr[-3000:])
        return json.loads((folder / "output.json").read_text())


def line(what: str, figures: str, ratio: float, *, at_most: float | None = None, at_least: float | None = None) -> None:
    met = (at_most is None or ratio <= at_most) and (at_least is None or ratio >= at_least)
    target = f"at most {at_most:g}" if at_most is not None else f"at least {at_least:g}" if at_least is not None else ""
    verdict = f"(target {target}: {'met' if met else 'MISSED'})" if target else ""
    print(f"{what:<46}{figures:<36}{ratio:8.2f}  {verdict}", flush=True)
