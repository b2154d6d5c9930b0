"""From saving an edit of the growth model to its answer, under --watch."""

import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from common import ADMBPY, BARE_IMPORTS, ROOT, line, process


def main() -> None:
    text, edits, bare = (ROOT / "models/growth.py").read_text(), [], []
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "mine.py")
        model.write_text(text)
        command = [*ADMBPY, "fit", model, "example:hake_tags", "--watch"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(command, env=os.environ | {"ADMBPY_CACHE": f"{folder}/cache"}, **pipes) as child:
            try:
                for edit in range(10):
                    began = time.perf_counter()
                    if edit:  # a new program each time, so that nothing compiled can be used again
                        model.write_text(text.replace("expected = ", f"expected = 1.00{edit} * "))
                    said = ""
                    while "Watching" not in said:
                        said += next(child.stdout)
                    edits.append(time.perf_counter() - began)
                    assert "Converged" in said, said
                    bare.append(process(BARE_IMPORTS).seconds)
            finally:
                child.kill()
    ours, imports = statistics.median(edits[1:]), statistics.median(bare[1:])
    line("edit to answer / bare imports", f"{ours:.2f} s / {imports:.2f} s", ours / imports, at_most=0.5)


if __name__ == "__main__":
    main()
