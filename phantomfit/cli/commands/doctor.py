"""`phantomfit doctor`: what is installed, and whether each engine works."""

import json
import platform
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from phantomfit.cli.flags import AsJson
from phantomfit.cli.printing import say
from phantomfit_common.errors import EngineError
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_studies.versions import installed_version

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

_LIBRARIES = ("numpy", "scipy", "numba", "SimpleITK", "sqlalchemy", "fastapi", "celery")


def doctor(
    lab: Annotated[
        bool, typer.Option(help="Also run the engines of PHANTOMFIT_ENGINES, which may be slow.")
    ] = True,
    as_json: AsJson = False,
) -> None:
    """Say what is installed, and run a tiny simulation on each engine. Exits 1 if one is broken."""
    from phantomfit_anatomy.case.file import read_case
    from phantomfit_anatomy.synthetic import write_synthetic_case
    from phantomfit_phantom.preparation.prepare import prepare
    from phantomfit_worker.engines import known_engines

    names = [name for name in known_engines() if lab or name in OWN_ENGINES]
    installed = {
        "python": f"{platform.python_version()} ({sys.executable})",
        **{name: installed_version(name, "not installed") for name in ("phantomfit", *_LIBRARIES)},
        "slurm": shutil.which("sbatch") or "not installed",
    }
    if not as_json:
        for name, value in installed.items():
            say(f"{name:<18} {value}")
    with TemporaryDirectory() as folder:
        phantom = prepare(read_case(write_synthetic_case(Path(folder), tets=800)))
    engines = {}
    for name in names:
        state, note = _try_engine(name, phantom)
        engines[name] = {"state": state, "note": note}
        if not as_json:
            say(f"{'engine ' + name:<18} {state}: {note}")
    if as_json:
        say(json.dumps({"installed": installed, "engines": engines}))
    if any(engine["state"] == "broken" for engine in engines.values()):
        raise typer.Exit(1)


def _try_engine(name: str, phantom: "Phantom") -> tuple[str, str]:
    """Test an engine, and return its state (`working`, `broken` or `absent`) and a short note."""
    from phantomfit_phantom.model.parameters import complete_parameters
    from phantomfit_sofa_adapter.configuration import PYTHON_VARIABLE, lab_engines, sofa_python
    from phantomfit_worker.engines import engine_fault, run_engine

    if name == "sofa" and sofa_python() is None:
        return "absent", f"to use it, set {PYTHON_VARIABLE} to a Python that can import SOFA"
    if fault := engine_fault(name):
        return "broken", fault
    if (lab := lab_engines().get(name)) and lab.tuning:
        from phantomfit_worker.engines.tuning import try_tuning

        return try_tuning(name, Path(lab.tuning))
    try:
        result = run_engine(name, phantom, complete_parameters({}))
    except EngineError as error:
        return "broken", str(error)
    if result.status != "completed":
        # A lab's model may well reject parameters that suit ours.
        return "broken" if name in OWN_ENGINES else "working", f"infeasible: {result.reason}"
    scores = " and ".join(f"{dice:.2f}" for dice in result.dice.values())
    version = f"SOFA {result.details['sofa_version']}, " if "sofa_version" in result.details else ""
    return "working", f"{version}Dice {scores} on a synthetic case, in {result.seconds:.1f} s"
