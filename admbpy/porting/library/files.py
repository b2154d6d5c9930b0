"""Which file a template's name means, and which of the files that it has written may go to the disk."""

from __future__ import annotations

import os
import posixpath
from pathlib import Path, PureWindowsPath

from admbpy.errors import InputError
from admbpy.files import same_file
from admbpy.porting.library.run import Piece, Run
from admbpy.reading.files import plain_text

LARGEST_FILE = 200_000_000  # bytes that are read from one file, or written to one
MOST_FILES = 10_000  # that one run writes


def tidy_name(name: str) -> str:
    """The same for every spelling of a path. Many templates were written on Windows."""
    return posixpath.normpath(name.strip().replace("\\", "/"))


def joined(pieces: list[Piece]) -> str:
    return "".join(piece if isinstance(piece, str) else piece() for piece in pieces)


def find_file(run: Run, name: str) -> Path | None:
    """A regular file, in the working folder or else in one of the others. An exact name comes before another case."""
    relative = Path(tidy_name(name))
    folders = (run.folder, *run.input_folders)
    try:
        exact = [folder / relative for folder in folders]
        candidates = (*exact, *(_in_any_case(folder, relative) for folder in folders))
        return next((path for path in candidates if path.is_file()), None)
    except (OSError, ValueError):  # a name that is too long, or holds a null
        return None


def _in_any_case(folder: Path, relative: Path) -> Path:
    for part in relative.parts:
        if folder.is_dir() and not (folder / part).exists():
            part = next((name for name in sorted(os.listdir(folder)) if name.casefold() == part.casefold()), part)
        folder = folder / part
    return folder


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of {LARGEST_FILE // 10**6} MB for a template's files.")
    return content


def read_text(run: Run, name: str) -> str | None:
    """What the template has written to a file, or else what the disk holds. None if there is no such file."""
    key = tidy_name(name)
    own = run.held.get(key) or run.written.get(key)
    if own is not None and not own.is_whole:
        raise InputError(f"{name} cannot be read back: what was written to it depends on a parameter, or is too long.")
    if own is not None and not own.appends:
        return joined(own.pieces)
    if key not in run.contents:
        found = find_file(run, name)
        if found is None:
            return None if own is None else joined(own.pieces)
        run.contents[key] = found, _content(found)
    path, content = run.contents[key]
    if path not in run.read:
        run.read.append(path)
    return plain_text(content, name, None)[0].decode() + (joined(own.pieces) if own else "")


def files_to_write(run: Run) -> dict[str, bytes]:
    """The content of each file, by its path in the working folder, for ``admbpy.files``. Others get a warning."""
    files: dict[str, bytes] = {}
    for name, written in run.written.items():
        objection = _objection(run, name)
        if not written.is_whole:
            objection = "it is too long, or some of it depends on a parameter whose value is not known"
        if name.casefold() in map(str.casefold, files):
            objection = "another file has that name in other letters"
        if objection:
            run.warn(f"The template's file {name!r} is not written, since {objection}.")
            continue
        path = run.folder / name
        earlier = _content(path) if written.appends and path.exists() else b""
        files[name] = earlier + joined(written.pieces).encode(errors="replace")
    return files


def _objection(run: Run, name: str) -> str | None:
    path = run.folder / name
    try:
        if PureWindowsPath(name).anchor or not path.resolve().is_relative_to(run.folder.resolve()):
            return "it is outside the working folder"
        if any(part.startswith(".") for part in name.split("/")):
            return "it is hidden, or has no name"
        if path.is_symlink() or (path.exists() and not path.is_file()):
            return "a link, a folder or a device has that name"
        if "/" in name and not path.parent.is_dir():
            return "its folder does not exist"
        if any(same_file(_in_any_case(run.folder, Path(name)), source) for source in run.read):
            return "it is one of the inputs"
    except (OSError, ValueError, RuntimeError):
        return "that is not a usable name"
    return None
