"""Find a model function: given directly, in a ``.py`` file, built in, or translated from another language."""

import ast
import contextlib
import hashlib
import importlib
import inspect
import linecache
import os
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from admbpy.errors import InputError, ModelError, suggest

_EXAMPLE_SUFFIXES: tuple[list[str], ...] = ([], [".csv"], [".dat"], [".json"])  # a folder has none
MARK = "_admbpy_loops"  # the attribute that ad.loops gives a function
ModelLike = Callable[..., object] | str | os.PathLike[str]

# A model function that reads files of its own has this attribute: a function of (data, settings, ModelFile) that gives
# the Source to run it on.
OPENER = "_admbpy_open"
# By suffix, the module whose ``load(path)`` gives a ModelFile. It is imported only when such a file is named.
_LOADERS = {".tpl": "admbpy.porting.loading"}


def shipped(folder: str) -> Path:
    """``models`` or ``data``: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def builtin_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("models").rglob("[!_]*.py"))}


def example(name: str) -> Path:
    """The path of an example data file or folder that is installed with admbpy.

    Args:
        name: Its name, with or without the suffix, such as `"hake_tags"`.

    Returns:
        The path, to give to `ad.fit` as its data.

    Raises:
        InputError: If there is no such example. The message offers the nearest name.

    Examples:
        >>> import admbpy as ad
        >>> ad.example("hake_tags").name
        'hake_tags.csv'
    """
    known = {path.stem: path for path in sorted(shipped("data").iterdir()) if path.suffixes in _EXAMPLE_SUFFIXES}
    del known["generators"]
    if Path(name).stem not in known:
        raise InputError(f"There is no example data set '{name}'. {suggest(name, known)}")
    return known[Path(name).stem]


class Original(NamedTuple):
    """The file in another language from which a model's Python was translated."""

    files: dict[Path, bytes]  # itself, and then those that it includes
    lines: tuple[int, ...]  # its line, for each line of the Python


@dataclass(frozen=True)
class ModelFile:
    name: str
    function: Callable[..., object]
    filename: str  # as it appears in tracebacks
    text: bytes | None = None  # the Python
    original: Original | None = None
    warned: set[str] = field(default_factory=set, compare=False)  # what unrolling.py has said of it

    @property
    def is_in_loops(self) -> bool:
        return hasattr(getattr(self.function, "func", self.function), MARK)

    def digest(self) -> str | None:
        """The SHA-256 of the model file, or of the function's source where that can be found."""
        text = self.text if self.original is None else b"".join(self.original.files.values())
        if text is None:
            with contextlib.suppress(OSError, TypeError):
                text = inspect.getsource(self.function).encode()
        return None if text is None else hashlib.sha256(text).hexdigest()


def load_model(model: ModelLike) -> ModelFile:
    if callable(model):
        inner = getattr(model, "func", model)  # of a functools.partial
        inner = vars(inner)["__wrapped__"] if hasattr(inner, MARK) else inner
        code = getattr(inner, "__code__", None)
        return ModelFile(getattr(model, "__name__", "model"), model, code.co_filename if code else "")
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"The model must be a function, a .py or .tpl file, or a built-in name, not {type(model).__name__}."
        )
    path = model_path(model)
    try:
        if loader := _LOADERS.get(path.suffix.lower()):
            return importlib.import_module(loader).load(path)
        return from_text(path, path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


def model_path(model: str | os.PathLike[str]) -> Path:
    path = Path(model)
    if path.suffix == ".py" or path.suffix.lower() in _LOADERS:
        return path
    if path.suffix:
        raise InputError(f"The model comes first and must be a .py or .tpl file or a built-in name, not '{model}'.")
    for folder in ("", "examples"):
        if (builtin := shipped("models") / folder / f"{path}.py").is_file():
            return builtin
    if (local := path.with_suffix(".py")).is_file():
        return local
    raise InputError(f"There is no model file or built-in model '{model}'. {suggest(str(model), builtin_models())}")


def from_text(path: Path, text: bytes, original: Original | None = None) -> ModelFile:
    """Run a model file as a module. It can import the files beside it."""
    from admbpy.template.mistakes import explained  # it needs JAX, which listing and copying models do not

    filename = str(path)
    folder = str(path.absolute().parent)
    module = types.ModuleType(f"admbpy_model_{path.stem}")
    module.__file__ = filename
    sys.modules[module.__name__] = module  # dataclasses look their module up
    linecache.checkcache(filename)
    if original is None:  # a translation imports nothing from there, and no file may stand in for what it does import
        sys.path.insert(0, folder)
    try:
        with explained(filename):
            exec(_compiled(text, filename, () if original is None else original.lines), module.__dict__)
    finally:
        if original is None:
            sys.path.remove(folder)
    function = getattr(module, "model", None)
    if not callable(function):
        raise ModelError(f"{filename} has no function called model. Write: def model(m): ...")
    name = function.__name__ if hasattr(function, OPENER) else path.stem
    return ModelFile(name, function, filename, text, original)


@lru_cache(maxsize=16)
def _compiled(text: bytes, filename: str, lines: tuple[int, ...]) -> types.CodeType:
    """With ``lines``, tracebacks show those lines of the file in place of the text's own."""
    if not lines:
        return compile(text, filename, "exec", dont_inherit=True)
    tree = ast.parse(text, f"the translation of {filename}")
    for node in ast.walk(tree):
        if place := getattr(node, "lineno", 0):
            line = max(lines[min(place, len(lines)) - 1], 1)
            vars(node).update(lineno=line, end_lineno=line, col_offset=0, end_col_offset=0)
    return compile(tree, filename, "exec", dont_inherit=True)
