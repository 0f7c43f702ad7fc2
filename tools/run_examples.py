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


def script(page: Path) -> str:
    """One program that does all that the page shows, in order."""
    steps = []
    in_r = []
    for file, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            steps.append(f"__import__('pathlib').Path({file!r}).write_text({code!r}, 'utf-8')")
        elif language == "sh":
            steps.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
        elif language == "python":
            steps.append(code)
        elif language == "r":
            in_r.append(code)
    if in_r:
        steps.append(f"__import__('pathlib').Path('page.R').write_text({''.join(in_r)!r}, 'utf-8')")
        steps.append("__import__('subprocess').run(['Rscript', 'page.R'], check=True)")
    return "\n".join(steps)


def figures(page: Path) -> list[str]:
    """Those that a page both saves and shows."""
    text = page.read_text(encoding="utf-8")
    return [name for name in re.findall(r"figures/(\S+png)", text) if f'("{name}"' in text]


if __name__ == "__main__":
    keeps_figures = "--figures" in sys.argv
    pages = [Path(name) for name in sys.argv[1:] if name != "--figures"] or [
        ROOT / "README.md",
        *ROOT.glob("docs/**/*.md"),
    ]
    pages = [page for page in pages if figures(page) or not keeps_figures]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    failed = []
    for page in sorted(page for page in pages if script(page)):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", script(page)]
            run = subprocess.run(
                command,
                cwd=folder,
                env={**os.environ, "PATH": path},
                capture_output=True,
                text=True,
            )
            if keeps_figures and not run.returncode:
                for name in figures(page):
                    shutil.copy(Path(folder, name), ROOT / "docs/figures")
        print(f"{'FAIL' if run.returncode else 'ok':4} {page.name}")
        if run.returncode:
            failed.append(page)
            print(run.stdout[-1500:], run.stderr[-3000:], sep="\n")
    sys.exit(bool(failed))
