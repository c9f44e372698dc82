"""`phantomfit study`: the REST API from a terminal."""

from phantomfit.cli.commands.study import (
    cases,
    control,
    jobs,
    leases,
    meshes,
    projects,
    refinements,
    results,
)
from phantomfit.cli.menu import menu

app = menu(
    "study",
    "Run studies and jobs on a server. Set PHANTOMFIT_TOKEN, and PHANTOMFIT_URL if it is remote.",
    {
        "Run a course, or any other operation": [
            jobs.submit,
            jobs.jobs,
            jobs.job,
            jobs.cancel_job,
            jobs.delete_job,
        ],
        "Prepare": [cases.upload, cases.cases, cases.delete_case],
        "Fit": [control.create, control.list_studies, control.show, control.watch, control.workers],
        "Steer": [
            *(control.pause, control.resume, control.extend, control.prioritize),
            *(control.queue, control.cancel, control.delete),
        ],
        "Look at the trials": [results.trials, results.trial, results.front, results.hypervolume],
        "Use the result": [
            *(refinements.verdict, results.metrics, results.choose),
            *(refinements.refine, refinements.refinements, results.export),
        ],
        "Save space": [meshes.prune, meshes.resimulate],
        "Your group": [projects.projects, projects.audit],
        "Ask and tell, for your own simulator": [
            leases.ask,
            leases.renew,
            leases.tell,
            leases.release,
        ],
    },
)
