"""The files that a template reads. It names most of them itself, so they are known only once it has run."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from admbpy.errors import InputError
from admbpy.reading import Reader, Source
from admbpy.reading.admb import DatReader, tokenise
from admbpy.reading.settings import check_settings
from admbpy.template.loading import ModelFile

T = TypeVar("T")

# The options of every template.
FLAGS = "flags"
LOOP_LIMIT = "loop_limit"
PIN = "pin"


class TemplateFiles(Source):
    """Each file is kept as it was first read, so that every phase and every worker has the same.

    Attributes:
        folders: Where a file is looked for, in order: the working folder, that of the data, and that of the model.
        data: The name of the file that is read first.
        pin: The name of the file of starts, if there is one.
        arguments: The part of ADMB's command line that names those two.
        contents: By the name that the template gave, each file's path and bytes. The library fills it.
    """

    def __init__(self, stem: str, data: object, settings: Mapping[str, object], model: ModelFile) -> None:
        if data is not None and not isinstance(data, str | os.PathLike):
            raise InputError(
                f"A template reads ADMB's text files, so the data must be a path, not {type(data).__name__}."
            )
        given = None if data is None else _existing(data)
        beside = [path.absolute().parent for path in (given, Path(model.filename)) if path is not None]
        self.stem = stem
        self.folders = tuple(dict.fromkeys([Path.cwd(), *beside]))
        self.data = str(given or self.find(f"{stem}.dat") or f"{stem}.dat")
        self.arguments = () if given is None else ("-ind", self.data)
        named_pin = str(settings.get(PIN, ""))
        pin = _existing(named_pin) if named_pin else self.find(f"{stem}.pin")
        self.pin = None if pin is None else str(pin)
        self.contents: dict[str, tuple[Path, bytes]] = {}
        self._own = [Path(model.filename).absolute()] if model.original is None else list(model.original.files)
        self._programs: dict[Hashable, Any] = {}
        super().__init__(self.data, check_settings(settings), "nothing", {})

    def find(self, name: str) -> Path | None:
        """In any letter case, but that of the name itself is preferred. One in the working folder has a short path."""
        for folder in self.folders:
            alike = sorted(path for path in folder.glob("*") if path.name.casefold() == name.casefold())
            for path in (folder / name, *alike):
                if path.is_file():
                    return Path(path.name) if folder == Path.cwd() else path
        return None

    def program(self, make: Callable[..., T], *settings: object) -> T:
        """``make(self, *settings)``, which is called only once."""
        if settings not in self._programs:
            self._programs[settings] = make(self, *settings)
        return self._programs[settings]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_programs": {}}

    def reader(self) -> Reader:
        return FilesReader(self)

    def files_used(self) -> list[Path]:
        return list(dict.fromkeys([*self._own, *(path for path, _ in self.contents.values())]))

    def digest(self) -> str:
        """Of one file, its own. Of several, that of their digests in the order in which they were read."""
        digests = [hashlib.sha256(raw) for raw in dict(self.contents.values()).values()]
        return (digests[0] if len(digests) == 1 else hashlib.sha256(b"".join(d.digest() for d in digests))).hexdigest()


class FilesReader(DatReader):
    """Has no values of its own. It only brings the files to the model function."""

    def __init__(self, files: TemplateFiles) -> None:
        super().__init__(files.name, tokenise(b"", files.name, None), check_settings(None))
        self.files = files


def _existing(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(
            f"{name} is a folder, but a template reads a file." if path.is_dir() else f"{name} does not exist."
        )
    return path
