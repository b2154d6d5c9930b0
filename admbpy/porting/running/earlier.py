"""Find where a template's earlier phases end, for the rare one whose last phase reads what they have left.

The usual recording needs no such thing, and is made before any search. Here each earlier phase is fitted first, as a
model of its own. The result depends only on the starts, so a saved fit and every worker of a study get the same.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from admbpy.fitting.search import Search
from admbpy.objectives.job import Job, Request
from admbpy.porting.running.declaring import declare_parameters, declare_terms
from admbpy.porting.running.program import Program, Schedule
from admbpy.reading import open_source
from admbpy.tape import loops
from admbpy.tape.model import RecordingModel
from admbpy.tape.values import current_tape
from admbpy.template.loading import ModelFile


def with_ends(program: Program, schedule: Schedule) -> Schedule:
    with ThreadPoolExecutor(1) as thread:  # this one is in the middle of a trace, in which JAX would compute nothing
        for _ in range(1, schedule.last_phase):
            schedule = replace(schedule, ends=(*schedule.ends, thread.submit(_next_end, program, schedule).result()))
    return schedule


def _next_end(program: Program, schedule: Schedule) -> np.ndarray:
    table, phase = schedule.table, len(schedule.ends) + 1
    is_estimated = (table.phase > 0) & (table.phase <= phase)
    alone = replace(table, start=(table.start, *schedule.ends)[-1], phase=np.where(is_estimated, 1, -1))

    @loops
    def model(m: RecordingModel) -> None:
        inputs = declare_parameters(m, program, alone)
        recording, _ = program.record(schedule, phase, current_tape(), inputs)
        declare_terms(m, program, recording, inputs, alone, 1)

    job = Job(Request(ModelFile(program.files.stem, model, program.filename), open_source(None)))
    search = Search(job, job.parameters.start)
    search.through_phases()
    return search.objective.with_modes(search.theta)
