"""The single-dash flags of an ADMB executable."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from admbpy.errors import InputError

# The type of each flag's value, and the value if it may be left out.
_FLAGS: dict[str, tuple[type | None, int | None]] = {
    "-ind": (str, None),
    "-ainp": (str, None),
    "-nohess": (None, True),
    "-est": (None, True),
    "-noest": (None, True),
    "-maxfn": (int, None),
    "-crit": (float, None),
    "-phase": (int, None),
    "-nox": (None, True),
    "-iprint": (int, None),
    "-hess_step": (int, 1),
    "-mcmc": (int, 100_000),
    "-mcsave": (int, None),
    "-mcseed": (int, None),
    "-mceval": (None, True),
    "-lprof": (None, True),
}
_BY_PHASE = ("-maxfn", "-crit")
MEMORY = ("-gbs", "-cbs", "-ams", "-mno", "-mdl", "-ndv", "-l1", "-l2", "-l3", "-nl1")


class Split(NamedTuple):
    flags: dict[str, Any]  # ADMB's, with their values
    unknown: list[str]  # other flags with a single dash, which may be a template's own
    words: list[str]  # all of those and their values, as they were given
    others: list[str]


def refusal(flag: str) -> InputError:
    return InputError(f"admbpy run does not take {flag}. Of ADMB's flags it takes {' '.join(_FLAGS)}.")


def split(args: Sequence[str]) -> Split:
    """An unknown flag has as its values all the words up to the next flag, so it must come after MODEL and DATA."""
    known = _FLAGS | dict.fromkeys(MEMORY, (float, None))
    flags: dict[str, object] = {}
    unknown: list[str] = []
    words: list[str] = []
    others: list[str] = []
    rest = list(args)
    while rest:
        first = len(args) - len(rest)
        word = rest.pop(0)
        if not word.startswith("-") or word.startswith("--") or word == "-h":
            others.append(word)
            continue
        if word not in known:
            if not others:
                raise refusal(word)
            unknown.append(word)
            while rest and not _is_flag(rest[0]):
                rest.pop(0)
        else:
            kind, default = known[word]
            if not rest:
                given = False
            elif default is None:
                given = not _is_flag(rest[0])
            else:  # the value may be left out, so the next word may be MODEL or DATA
                given = rest[0][:1].isdigit()
            flags[word] = _value(word, kind, rest.pop(0)) if kind and given else default
            if flags[word] is None:
                raise InputError(f"{word} needs a value.")
        words += args[first : len(args) - len(rest)]
    for flag in ("-mcmc", "-mcsave"):
        if flags.get(flag) == 0:
            raise InputError(f"{flag} must be 1 or more.")
    return Split(flags, unknown, words, others)


def _is_flag(word: str) -> bool:
    return word.startswith("-") and not word[1:2].isdigit()


def _value(flag: str, kind: type, text: str) -> object:
    if kind is str:
        return text
    if flag in _BY_PHASE and "," in text:
        return tuple(_value(flag, kind, part) for part in text.strip(",").split(","))
    try:
        number = float(text)
        if number >= 0 and kind(number) == number:
            return kind(number)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{flag} takes a {'whole ' if kind is int else ''}number that is not negative, not '{text}'.")
