"""Load a ``.tpl`` as a model, by running its translation."""

import linecache
import re
from pathlib import Path

from admbpy.porting.translation import Translation, translate
from admbpy.template.loading import ModelFile, Original, from_text


def load(path: Path) -> ModelFile:
    return from_translation(path, translate(path))


def from_translation(path: Path, translation: Translation) -> ModelFile:
    files = {file.absolute(): file.read_bytes() for file in dict.fromkeys([path, *translation.files])}
    # Python would not find the lines of a file that is not UTF-8, as many templates are not.
    lines = re.split(r"\r*\n|\r", files[path.absolute()].decode(errors="replace"))
    linecache.cache[str(path)] = (0, None, [f"{line}\n" for line in lines], str(path))
    return from_text(path, translation.text.encode(), Original(files, tuple(translation.lines)))
