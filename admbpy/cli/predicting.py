"""``predict``."""

from pathlib import Path

import click

from admbpy import api
from admbpy.cli.fitting import fitted
from admbpy.cli.flags import json_flag
from admbpy.cli.shared import finish, out_flag, takes_method, takes_request, warn
from admbpy.objectives.job import Job, Request
from admbpy.record.assemble import Method
from admbpy.record.problems import UNSOUND
from admbpy.results.result import result_from


@click.command()
@takes_request(data_required=True)
@click.argument("new")
@takes_method
@out_flag
@json_flag
def predict(request: Request, method: Method, new: str, out: Path | None, as_json: bool) -> None:
    """Fit MODEL to DATA, and predict for the data in NEW.

    It gives the reports and the expected observations, with their errors. NEW needs no response column.
    """
    from admbpy.studies.prediction import predict as prediction

    job = Job(request)
    source = api.opened(new, request.options)
    new_data = prediction.NewData(job, source)
    result = result_from(prediction.predict(fitted(job, method), new_data))
    warn(problem.message for problem in result.problems if problem.kind not in UNSOUND)  # the fit has given those
    finish(result, as_json, out, result.sound, [*request.inputs(), *source.files_used()])
