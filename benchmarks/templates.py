"""From a template to its answer with errors, beside ADMB's build and run: python benchmarks/templates.py [NAME ...]

`admb` must be on the PATH. ADMBPY_TEMPLATES names a folder of templates, and each NAME is one of its folders, laid out
as tests/porting/test_outside_templates.py says. Both sides work on a copy, and write all their files.
"""

import contextlib
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import ADMBPY, process


def objective_in(folder: Path, template: Path) -> float:
    (par,) = (path for path in folder.glob("*.par") if path.stem.lower() == template.stem.lower())
    return float(re.findall(r"value = (\S+)", par.read_text())[0])


def copy_of(template: Path, scratch: str) -> Path:
    """Without ADMB's answers. Templates from Windows may name a file in another case, which ADMB would not find."""
    folder = Path(
        shutil.copytree(template.parent, Path(scratch, "copy"), ignore=shutil.ignore_patterns("*.par", "*.std"))
    )
    for path in list(folder.iterdir()):
        if not (folder / path.name.lower()).exists() and path.suffix.lower() != ".tpl":
            (folder / path.name.lower()).symlink_to(path.name)
    return folder


def compare(template: Path) -> float:
    arguments = template.with_name("arguments")
    flags = ["-ind", *arguments.read_text().split()] if arguments.exists() else []
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(folder := copy_of(template, scratch)):
        effects = ["-r"] if "random_effects_" in template.read_text(errors="replace") else []
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "stdin": subprocess.DEVNULL}
        began = time.perf_counter()
        subprocess.run(["admb", "-f", *effects, template.stem], check=True, **quiet)
        built = time.perf_counter()
        subprocess.run([folder / template.stem, "-nox", "-iprint", "0", *flags], check=False, **quiet)
        build, run = built - began, time.perf_counter() - built
        theirs = objective_in(folder, template)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(folder := copy_of(template, scratch)):
        # A fit with a parameter that the data do not determine ends with status 1.
        ours = process([*ADMBPY, "run", template.name, *flags], allowed=(0, 1))
        assert abs(objective_in(folder, template) - theirs) < 1e-3, "the two end at different optima"
    ratio = ours.seconds / (build + run)
    print(
        f"{template.parent.name:<14} ADMB {build:5.1f} + {run:5.1f} s   admbpy {ours.seconds:5.1f} s, "
        f"{ours.megabytes / 1024:.2f} GB   admbpy / ADMB {ratio:.2f}",
        flush=True,
    )
    return ratio


if __name__ == "__main__":
    root = Path(
        os.environ.get("ADMBPY_TEMPLATES") or sys.exit("Set ADMBPY_TEMPLATES to a folder of templates.")
    ).resolve()
    folders = [root / name for name in sys.argv[1:]] or sorted(path for path in root.iterdir() if path.is_dir())
    answered = {path.parent / path.stem.lower() for folder in folders for path in folder.glob("*.par")}
    templates = [path for folder in folders for path in folder.glob("*.tpl") if folder / path.stem.lower() in answered]
    print(f"Geometric mean {statistics.geometric_mean(map(compare, templates)):.2f}")
