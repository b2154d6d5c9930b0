"""``admb.model``: a template as a model function."""

from collections.abc import Callable, Sequence
from functools import partial

from admbpy.errors import ModelError, listing
from admbpy.porting.library.run import MOST_UNKNOWN_TURNS
from admbpy.porting.running.declaring import declare_parameters, declare_reports, declare_terms
from admbpy.porting.running.earlier import with_ends
from admbpy.porting.running.examiner import TemplateExaminer
from admbpy.porting.running.program import Program, Schedule
from admbpy.porting.running.recorder import Origin, Recording
from admbpy.porting.running.source import FLAGS, LOOP_LIMIT, PIN, FilesReader, TemplateFiles
from admbpy.porting.running.template import Template
from admbpy.reading import Notice
from admbpy.tape import loops
from admbpy.tape.model import RecordingModel
from admbpy.tape.values import current_tape
from admbpy.template.labels import element_name
from admbpy.template.loading import OPENER


def model(template: type[Template], name: str, warnings: Sequence[str] = ()) -> Callable[..., None]:
    """Make a model of a template, for `ad.fit` and every command.

    Args:
        template: The class that has its sections.
        name: The name of its files, without a suffix: it reads `NAME.dat` and `NAME.pin`.
        warnings: What the translation has to say. Each becomes one of a fit's problems.

    Returns:
        A model function, marked with `ad.loops`. It takes the options `flags`, a command line for `option_match`;
        `pin`, a file to read in place of `NAME.pin`; and `loop_limit`, the most turns of a loop on a variable.
    """

    def function(m: RecordingModel) -> None:
        if not isinstance(m._reader, FilesReader):
            raise ModelError("A template reads its own files, so it cannot be called from another model.")
        files = m._reader.files
        m.option(PIN, "")  # which the files have used
        program = files.program(Program, template, str(m.option(FLAGS, "")), m.option(LOOP_LIMIT, MOST_UNKNOWN_TURNS))
        _run_phase(m, program, warnings)

    function.__name__ = name
    marked = loops(function)
    setattr(marked, OPENER, partial(TemplateFiles, name))
    return marked


def _run_phase(m: RecordingModel, program: Program, warnings: Sequence[str]) -> None:
    inputs = declare_parameters(m, program)
    declared, stage = m._declared, m._stage
    declared.reads.add("phase")
    if stage.parameters is None or stage.phase is None:
        declared.phases_read.add(0)  # this run is only to learn the parameters, and can serve no phase
        return

    # However few phases the user's `fix` has left, the objective in the end is that of ADMB's last one.
    is_whole = stage.last and stage.phase == stage.parameters.last_phase
    phase = max(stage.phase, program.last_phase) if is_whole else stage.phase
    last_phase = phase if stage.last else max(stage.parameters.last_phase, program.last_phase)
    schedule = Schedule(stage.parameters, last_phase)
    recording, said = program.record(schedule, phase, current_tape(), inputs)
    reaches = (recording.of_objective, recording.of_reports)
    if left := dict.fromkeys(name for reach in reaches for name in reach.members.get(Origin.EARLIER_PHASE, [])):
        schedule = with_ends(program, schedule)
        recording, said = program.record(schedule, phase, current_tape(), inputs)
        said.append(
            f"The last phase reads {listing(left)} as an earlier phase, its REPORT_SECTION or BETWEEN_PHASES_SECTION "
            "has left it. That depends on where the earlier search stopped, so ADMB's results may differ."
        )
    _register_questions(m, program, recording)
    declare_terms(m, program, recording, inputs, stage.parameters, phase)
    declared.examiner = TemplateExaminer(program, schedule, phase, recording)
    if stage.last:
        declare_reports(m, program, recording)
        declared.notices += [Notice("template", message) for message in dict.fromkeys([*warnings, *said])]
        declared.notices += _about_left_overs(recording)
        declared.stops_gradient = recording.of_objective.is_stopped
        declared.stops_report_slopes = recording.of_reports.is_stopped
        if program.files.pin is not None:
            m.note(f"The starts are from {program.files.pin}.")


def _register_questions(m: RecordingModel, program: Program, recording: Recording) -> None:
    """Ask ``m`` what the template has asked, so that a phase with the same answers is not recorded again."""
    topics = {question.topic for question in recording.answers}
    if "current_phase" in topics or hasattr(program.template, "between_phases_section"):
        m.phase  # noqa: B018
    if "last_phase" in topics or not m._stage.last:  # only the last phase has the reports
        m.last_phase  # noqa: B018
    parts = [(question.name, question.part) for question in recording.answers if question.topic == "active"]
    parts += [(name, ()) for name, one in program.parameters.items() if one.kind.is_centred or one.kind.is_random]
    for name, part in parts:
        elements = program.parameters[name].elements
        for position in elements.within(part) if part else ():
            m.active(element_name(name, elements.label_of(position)))
        if not part:
            m.active(name)


def _about_left_overs(recording: Recording) -> list[Notice]:
    """Values that the objective takes from the last evaluation are judged at the estimates, by the examiner."""
    objective, reports = recording.of_objective.members, recording.of_reports.members
    notices = []
    if names := objective.get(Origin.COUNTING):
        message = (
            f"The objective reads {listing(names)}, which every evaluation changes. ADMB's answer depends on how many "
            "evaluations it made, and this one is that of the second. Make the change once, in "
            "PRELIMINARY_CALCS_SECTION."
        )
        notices.append(Notice("carried_over", message))
    only_reports = "It reaches only sdreport variables, and not the objective."
    messages = {
        Origin.LAST_EVALUATION: "is read before it is set, so it holds what the evaluation before, or REPORT_SECTION, "
        f"has left. {only_reports} As in ADMB, their errors leave out its uncertainty.",
        Origin.COUNTING: f"changes at every evaluation. {only_reports} Their values will not be ADMB's.",
    }
    for origin, message in messages.items():
        if names := [name for name in reports.get(origin, []) if name not in objective.get(origin, [])]:
            notices.append(Notice("template", f"{'Each of ' * (len(names) > 1)}{listing(names)} {message}"))
    if recording.depends_on_sd_phase:
        message = "The objective changes when sd_phase() is true. As in ADMB, it is fitted with sd_phase() false."
        notices.append(Notice("template", message))
    return notices
