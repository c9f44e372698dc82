"""`phantomfit export`: a trial's masks, mesh and displacement field, for other tools."""

import json
from pathlib import Path
from typing import Annotated

from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.menu import command
from phantomfit.terminal.printing import say
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating
from phantomfit_phantom.exports.names import ALL_KINDS, IMAGE_FORMATS, file_name, kinds_for

_KINDS = {**ALL_KINDS, "scene": "a scene for runSofa, of any trial; written only when named"}


@command(epilog="\n\n".join(f"{kind}: {text}" for kind, text in _KINDS.items()))
def export(
    folder: flags.Folder = None,
    study: flags.WhichStudy = None,
    number: flags.WhichTrial = None,
    kinds: Annotated[
        list[str] | None, flag("KIND", "See below; may be repeated. Default: all.", "--kind")
    ] = None,
    image_format: flags.ImageFormat = IMAGE_FORMATS[0],
    out: Annotated[
        Path | None, flag("DIR", "Default: trial-N, or trial-N/refined, in the study's folder.")
    ] = None,
    as_json: flags.AsJson = False,
    refined: flags.Refined = False,
) -> None:
    """Write a trial's deformed masks, mesh, displacement field and scores."""
    for kind in kinds or ():
        if kind not in _KINDS:
            raise InputError(f"unknown export {kind!r}: choose from {', '.join(_KINDS)}")
        if kind == "scene" and refined:
            raise InputError("only a trial has a scene: leave out --refined")
    file_name("masks", image_format)

    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit_anatomy.distances import distances_text
    from phantomfit_phantom.exports.kinds import write_export
    from phantomfit_sofa_adapter.export import write_scene

    stored = load_trial(folder, study, number, refined=refined)
    # A whole export leaves no organ of an earlier one behind.
    outdated = [] if kinds else [file_name(kind, image_format) for kind in ALL_KINDS]
    trial, kinds = stored.trial, kinds or kinds_for(stored.phantom.organs)
    home = folder or Path(f"phantomfit-study-{trial.study_id}")
    out = out or home / f"trial-{trial.number}" / ("refined" if refined else "")
    files, metrics = {}, {}
    with updating(out, outdated) as draft:
        if shapes := [kind for kind in kinds if kind in ALL_KINDS]:
            deformation = stored.deformation()
            files = {kind: write_export(draft, deformation, kind, image_format) for kind in shapes}
            metrics = deformation.scores
        if "scene" in kinds:
            files["scene"] = write_scene(draft, stored.phantom, trial.parameters)[0]
    files = {kind: out / path.name for kind, path in files.items()}
    if as_json:
        report = {
            "study": trial.study_id,
            "trial": trial.number,
            "refined": refined,
            "parameters": trial.parameters,
            "metrics": metrics or None,
            "files": {kind: str(path) for kind, path in files.items()},
        }
        say(json.dumps(report))
        return
    say(f"Trial {trial.number}{', refined' if refined else ''}")
    for organ, scores in metrics.items():
        say(f"{organ:<14} Dice {scores['dice']:.3f}; {distances_text(scores)}")
    say(f"In {out}: {', '.join(path.name for path in files.values())}")
