"""``--watch``: do a command again whenever a file that it reads is saved."""

import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from admbpy import api
from admbpy.cli.failures import explain
from admbpy.cli.shared import Callback
from admbpy.errors import InputError
from admbpy.template.loading import OPENER, model_path

_POLL = 0.02  # seconds


def watchable(function: Callback) -> Callback:
    """Adds ``--watch`` to a command that takes a request."""

    @click.option("--watch", is_flag=True, help="Do it again whenever the model or its data are saved.")
    @functools.wraps(function)
    def command(*, watch: bool, **flags: Any) -> object:
        if not watch:
            return function(**flags)
        inputs = [
            name for name in (flags["data"], *flags["start"]) if name and ("=" not in name or Path(name).exists())
        ]
        _watch(flags["model"], inputs, flags.get("out"), lambda: function(**flags))
        return None

    return command


def _watch(model: str, inputs: list[str], out: Path | None, action: Callable[[], object]) -> None:
    """Until Ctrl-C. Whatever goes wrong in ``action`` is explained, and the next save is awaited."""
    script = model_path(model).absolute()
    paths = [script, *(Path(str(api.located(name))).expanduser().absolute() for name in inputs)]
    if out is not None and out.resolve() in (path.resolve() for path in paths):
        raise InputError(f"--watch cannot write to {out}, which it is watching.")
    sys.dont_write_bytecode = True  # it is dated to the second, so a quick second save would go unseen
    before = set(sys.modules)
    modules: dict[str, Path] = {}
    try:
        while True:
            state = _state([*paths, *modules.values()])
            try:
                action()
            except (click.exceptions.Exit, SystemExit):
                pass
            except BrokenPipeError:
                raise
            except Exception as error:
                explain(error)
            modules |= dict(_beside(script, before))
            for name in modules:
                sys.modules.pop(name, None)
            paths += [path for path in _opened_by_model() if path not in paths]
            state = _state([*paths, *modules.values()]) | state
            sys.stdout.flush()
            click.echo("Watching for changes. Ctrl-C stops.", err=True)
            _wait([*paths, *modules.values()], state)
    except KeyboardInterrupt:
        return


def _opened_by_model() -> list[Path]:
    """A template names its own files, so they are known only once it has run."""
    request = click.get_current_context().meta.get("request")
    return request.inputs() if request is not None and hasattr(request.model.function, OPENER) else []


def _beside(script: Path, before: set[str]) -> Iterator[tuple[str, Path]]:
    """The modules that the model has imported from its own folder."""
    for name in set(sys.modules) - before:
        file = getattr(sys.modules[name], "__file__", None)
        top = name.partition(".")[0]
        home = script.parent / top  # of a package
        if not os.path.isdir(home):
            home = script.parent / f"{top}.py"
        if file and top != "admbpy" and Path(file).is_relative_to(home):
            yield name, Path(file)


def _state(paths: list[Path]) -> dict[Path, object]:
    """For each path, something that changes whenever it is saved."""

    def stamp(path: Path) -> object:
        try:
            if path.is_dir():
                return [(file.name, stamp(file)) for file in sorted(path.glob("[!.~]*")) if file.is_file()]
            status = path.stat()
            return status.st_mtime_ns, status.st_size, status.st_ino
        except OSError:
            return None

    return {path: stamp(path) for path in paths}


def _wait(paths: list[Path], state: dict[Path, object]) -> None:
    """For a change, and then for the files to be still: an editor may empty one before it fills it."""
    while (now := _state(paths)) == state:
        time.sleep(_POLL)
    while now != state:
        time.sleep(_POLL)
        state, now = now, _state(paths)
