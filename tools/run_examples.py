"""Run the code on each page of the manual, in a new folder, with the Python that runs this.

A page's ``python`` blocks share one namespace. Its ``sh`` blocks run in the shell, and its ``r``
blocks in one R process, last. A block under ``<!-- file: PATH -->`` is written to that file. The
tutorial installs a plugin, so use an environment that you can throw away.

``--figures`` runs only the pages whose code saves a figure that they show, and keeps those figures.

Usage: python tools/run_examples.py [--figures] [PAGE.md ...]
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def code_to_write(file: str, text: str) -> str:
    """Return a line of Python that writes a file, and leaves no name in the page's namespace."""
    return f"__import__('pathlib').Path({file!r}).write_text({text!r}, 'utf-8')"


def code_to_run(command: list[str]) -> str:
    """Return a line of Python that runs a command, and leaves no name in the page's namespace."""
    return f"__import__('subprocess').run({command!r}, check=True)"


def script(page: Path) -> str:
    """Return one program that does all that the page shows, in order."""
    steps = []
    r_blocks = []
    for file, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            steps.append(code_to_write(file, code))
        elif language == "sh":
            steps.append(code_to_run(["bash", "-ec", code]))
        elif language == "python":
            steps.append(code)
        elif language == "r":
            r_blocks.append(code)
    if r_blocks:
        steps.append(code_to_write("page.R", "".join(r_blocks)))
        steps.append(code_to_run(["Rscript", "page.R"]))
    return "\n".join(steps)


def figures(page: Path) -> list[str]:
    """List the figures that a page both saves and shows."""
    text = page.read_text(encoding="utf-8")
    return [name for name in re.findall(r"figures/(\S+png)", text) if f'("{name}"' in text]


def run_page(page: Path, keeps_figures: bool) -> bool:
    """Run a page's code in a new folder, print how it went, and return whether it succeeded."""
    search_path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": search_path}
    command = [sys.executable, "-c", script(page)]
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if run.returncode != 0:
            print(f"FAIL {page.name}", run.stdout[-1500:], run.stderr[-3000:], sep="\n")
            return False
        if keeps_figures:
            for name in figures(page):
                shutil.copy(Path(folder, name), ROOT / "docs/figures")
    print(f"ok   {page.name}")
    return True


def main(arguments: list[str]) -> int:
    """Run the pages that are named, or else all of them, and return the exit status."""
    keeps_figures = "--figures" in arguments
    pages = [Path(name) for name in arguments if name != "--figures"]
    if not pages:
        pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    if keeps_figures:
        pages = [page for page in pages if figures(page)]
    status = 0
    for page in sorted(pages):
        if script(page) and not run_page(page, keeps_figures):
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
