"""A real `phantomfit serve` with no workers, whose trials the test runs when it chooses."""

import signal
from functools import cache, partial

import numpy as np

from phantomfit_phantom.simulation import simulate
from phantomfit_studies.life_cycle import control, leases
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.cases import add_case, load_phantom
from phantomfit_studies.storage.schema import open_database
from phantomfit_worker.engines import run_refinement
from tests.api.serving import signed_in
from tests.services import Background, wait_for


class Site:
    def __init__(self, folder, case):
        self.database = open_database(folder_url(folder))
        self.case = add_case(self.database, case, "synthetic pelvis")
        self._phantom_of = cache(partial(load_phantom, self.database))
        self.phantom = self._phantom_of(self.case.id)
        arguments = ("serve", folder, "--port", 0, "--workers", 0)
        self.server = Background(arguments, {}, folder / "serve.log")
        try:
            self.url, self.token = signed_in(self.server)
            self.study = self.finish(self.start(points=trade_offs(24), budget=24))
        except BaseException:
            self.close()
            raise

    def close(self):
        self.server.end(signal.SIGTERM)
        self.database.close()

    def start(self, **spec):
        if not spec.keys() & {"problem", "variables"}:
            spec = {"case_id": self.case.id, "refine": False} | spec
        return control.create_study(self.database, StudySpec(**spec))

    def finish_own(self, function, points, **spec):
        """A completed study of two variables from 0 to 1, in which `function(x, y)` simulates."""
        variables = [{"name": name, "low": 0, "high": 1} for name in "xy"]
        picked = [{"x": x, "y": y} for x, y in points]
        study = self.start(variables=variables, points=picked, budget=len(picked), **spec)
        return self.finish(study, outcome_of(function))

    def claim(self, study):
        return leases.claim(self.database, "bench", [study.engine], 600, study_id=study.id)

    def run(self, lease, outcome=None):
        """`outcome(trial)` stands in for the simulation."""
        result = (outcome or self.simulate)(lease.trial)
        leases.report(self.database, lease.trial.id, lease.token, result)

    def simulate(self, trial):
        phantom = self._phantom_of(queries.get_study(self.database, trial.study_id).case_id)
        if trial.refines is None:
            it = simulate(phantom, trial.parameters)
        else:
            origin = queries.get_trial(self.database, trial.study_id, trial.refines)
            nodes = queries.trial_nodes(self.database, origin)
            it = run_refinement("builtin", phantom, nodes)
        return Outcome(
            it.status, it.objectives, it.reason, it.seconds, it.details, it.nodes, it.arrays
        )

    def finish(self, study, outcome=None):
        """Runs trials until the study has stopped and been judged, and returns it."""

        def stopped():
            while lease := self.claim(study):
                self.run(lease, outcome)
            now = self.current(study)
            return now.state is not StudyState.RUNNING and not now.finishing and now

        return wait_for(stopped, "the study to end")

    def current(self, study):
        return queries.get_study(self.database, study.id)

    def front(self, study):
        """The trials' numbers as the chart has them, from left to right."""
        front = queries.front_of(queries.list_trials(self.database, study.id))
        return [trial.number for trial in front][::-1]


def outcome_of(function):
    return lambda trial: Outcome("completed", function(*trial.parameters.values()))


def trade_offs(count):
    """Points near a good fit, so that the front has several trials whatever an algorithm does."""
    random = np.random.default_rng(0)
    return [
        {
            "vagina_elasticity": random.uniform(3, 9),
            **{f"force_{axis}": random.uniform(-0.4, 0.4) for axis in ("lr", "ap", "si")},
            **{f"padding_{station}": random.uniform(10, 28) for station in range(1, 5)},
            "bladder_elasticity": random.uniform(0.5, 3),
            "bladder_filling": random.uniform(130, 290),
        }
        for _ in range(count)
    ]
