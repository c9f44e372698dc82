"""Runs the demo, the tests and the other tasks on any system, in the environment `.venv`.

    python run.py demo        Fit a synthetic pelvis.
    python run.py test        Test every part, in about ten minutes.
    python run.py test-long   Run the other tests: services, browsers and whole courses.
    python run.py quick       Test the readers, dose and algorithms, and a sample of the rest.
    python run.py lint        Check the code's style, types and imports. This needs Node.js too.
    python run.py docs        Build the manual, into site/.
    python run.py install     Only install phantomfit, and any extras that you name.

Each task first installs what it needs. Further arguments go to the task's program.
"""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")

_PYTEST = ["python", "-m", "pytest", "-n", "2", "--dist", "loadfile", "--no-loadscope-reorder"]
# Each task has the extra that it needs, and its commands.
TASKS = {
    "demo": ("", [["python", "-m", "phantomfit", "demo"]]),
    "test": ("test", [[*_PYTEST, "-m", "not long"]]),
    "test-long": ("test", [[*_PYTEST, "-m", "long"]]),
    "quick": ("test", [[*_PYTEST, "-m", "quick"]]),
    "lint": (
        "lint",
        [
            ["ruff", "check", "."],
            ["ruff", "format", "--check", "."],
            ["mypy"],
            ["lint-imports"],
            ["npx", "--yes", "@biomejs/biome@2.6.12", "lint", "--error-on-warnings"],
        ],
    ),
    "docs": ("docs", [["python", "-m", "mkdocs", "build", "--strict"]]),
}


def run(program: str, *arguments: str) -> None:
    """Run one of the environment's programs, or else the system's. Exit if it fails."""
    if (path := shutil.which(program, path=PROGRAMS) or shutil.which(program)) is None:
        sys.exit(f"This task needs {program}, which is not installed.")
    # The tests start many processes, which would each compile the source again.
    variables = {key: it for key, it in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    if status := subprocess.call([path, *arguments], cwd=ROOT, env=variables):
        sys.exit(status)


def install(extras: "list[str]") -> None:
    """Install phantomfit and these extras, unless that was done since pyproject.toml changed."""
    changed_at = (ROOT / "pyproject.toml").stat().st_mtime
    marks = [ENVIRONMENT / "-".join(filter(None, ("installed", it))) for it in ("", *extras)]
    if all(it.is_file() and it.stat().st_mtime >= changed_at for it in marks):
        return
    print(f"Installing into {ENVIRONMENT}. The first time, this takes a minute or two.", flush=True)
    if shutil.which("pip", path=PROGRAMS) is None:
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    wanted = ",".join(filter(None, extras))
    run(
        "python", "-m", "pip", "install", "--quiet", "--editable", f".[{wanted}]" if wanted else "."
    )
    for mark in marks:
        mark.touch()


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("phantomfit needs Python 3.11 or newer.")
    if task == "install":
        return install(list(arguments))
    if task not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[task]
    install([extra])
    for command in commands:
        run(*command, *arguments)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
