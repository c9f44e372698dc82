"""Wraps Optuna's samplers as algorithms."""

import importlib
from typing import Any

import numpy as np

from phantomfit_optimizer.algorithm import BATCH_SIZE, Array, History, Space
from phantomfit_optimizer.design import initial_design


class Sampler:
    """Runs an Optuna sampler with its defaults, after IDW-SAEA's 11d − 1 starting points.

    It searches the initial box only, and a resumed run need not equal an unbroken one.
    """

    def __init__(self, name: str, space: Space, seed: int) -> None:
        self._optuna: Any = importlib.import_module("optuna")
        self._optuna.logging.set_verbosity(self._optuna.logging.ERROR)
        samplers = self._optuna.samplers
        self._design = initial_design(space, 11 * space.variables - 1, seed)
        self._is_genetic = name == "optuna-nsga2"
        if name == "optuna-gp":
            importlib.import_module("torch").set_num_threads(1)
            sampler = samplers.GPSampler(seed=seed, deterministic_objective=True)
        elif name == "optuna-tpe":
            sampler = samplers.TPESampler(seed=seed, constant_liar=True)
        else:
            sampler = samplers.NSGAIISampler(seed=seed)
        directions = ["minimize"] * space.objectives
        self._study = self._optuna.create_study(directions=directions, sampler=sampler)
        box = zip(space.initial_lower, space.initial_upper, strict=True)
        interval = self._optuna.distributions.FloatDistribution
        self._box = {f"x{i:04}": interval(low, high) for i, (low, high) in enumerate(box)}
        self._asked: list[Any] = []
        self._told = 0

    def propose(self, history: History, count: int) -> Array:
        """Propose the next starting points, or tell Optuna the new results and ask for more."""
        if len(history) < len(self._design):
            return self._design[len(history) :][: min(count, BATCH_SIZE)]
        for row in range(self._told, len(history)):
            trial = self._asked.pop(0) if self._asked else self._adopt(history.x[row])
            if history.evaluated[row]:
                self._study.tell(trial, history.f[row].tolist())
            else:
                self._study.tell(trial, state=self._optuna.trial.TrialState.FAIL)
        self._told = len(history)
        self._asked = [self._study.ask(self._box) for _ in range(count)]
        return np.array([[trial.params[name] for name in self._box] for trial in self._asked])

    def _adopt(self, point: Array) -> Any:
        """Make an Optuna trial for a point that Optuna did not propose."""
        self._study.enqueue_trial(dict(zip(self._box, point.tolist(), strict=True)))
        trial = self._study.ask(self._box)
        if self._is_genetic:
            # NSGA-II breeds only from trials that carry a generation.
            self._study.sampler.get_trial_generation(self._study, self._study.trials[trial.number])
        return trial
