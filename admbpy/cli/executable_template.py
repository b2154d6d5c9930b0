"""What ``run`` does differently for an ADMB template, or for its translation."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np

from admbpy import api
from admbpy.cli import admb_flags, executable_studies
from admbpy.cli.shared import warn
from admbpy.errors import InputError
from admbpy.files import Changes, same_file
from admbpy.objectives.job import Job, Request
from admbpy.porting.running.outputs import TemplateOutputs, centred
from admbpy.porting.running.source import FLAGS, PIN
from admbpy.record.fit import FitRecord


class TemplateRun:
    """With ``quiet``, what the template prints goes to standard error."""

    def __init__(self, request: Request, given: admb_flags.Split, data: str | None, *, quiet: bool) -> None:
        for flag in given.unknown:
            # One of ADMB's own, such as -gh, would change its answer, so only those that the template names pass.
            if request.model.text is None or f'"{flag}"'.encode() not in request.model.text:
                raise admb_flags.refusal(flag)
        options = dict(request.options)
        options[FLAGS] = f"{shlex.join(given.words)} {options.get(FLAGS, '')}".strip()
        if "-ainp" in given.flags:
            options[PIN] = given.flags["-ainp"]
        source = api.opened_for(request.model, given.flags.get("-ind", data), options)
        self.job = Job(replace(request, options=options, source=source))
        self._new_outputs = partial(TemplateOutputs, self.job, partial(click.echo, nl=False, err=quiet))
        self.outputs = self._new_outputs()

    def data_files(self) -> list[Path]:
        """All that it reads but its starts, since ``-ainp NAME.par`` is how ADMB's users carry on from a run."""
        pin = self.outputs.program.files.pin
        return [path for path in self.job.request.source.files_used() if not (pin and same_file(path, Path(pin)))]

    def as_saved(self, thetas: np.ndarray) -> np.ndarray:
        return centred(self.job, thetas)

    def profiled(self) -> list[str]:
        if not self.outputs.program.profiled:
            raise InputError("-lprof needs a likeprof_number in the template. admbpy profile takes any other name.")
        return self.outputs.program.profiled

    @contextmanager
    def reporting(self, fit: FitRecord) -> Iterator[str]:
        """Gives the text of the .par. The template's own files are written afterwards, and so have the last word."""
        try:
            self.outputs.after_fit(fit)
        finally:  # not even Ctrl-C in a long report loses the fit
            yield self.outputs.par(fit)
        _write(self.outputs)

    def mceval(self) -> None:
        thetas = executable_studies.saved_draws(self.job, f"{self.job.request.model.name}.psv")
        outputs = self._new_outputs()
        outputs.mceval(thetas)
        _write(outputs)


def _write(outputs: TemplateOutputs) -> None:
    """Each file by itself, so that one that cannot be written loses no other."""
    warn(outputs.warnings)
    for name, content in outputs.files.items():
        try:
            with Changes(assurance="") as changes:
                changes.write(Path(name), content)
        except InputError as error:
            warn([str(error)])
