"""BoTorch's noisy expected hypervolume improvement, in its logarithmic form (Ament 2023)."""

import importlib
import warnings
from typing import Any

import numpy as np

from phantomfit_optimizer import design
from phantomfit_optimizer.algorithm import BATCH_SIZE, Array, History
from phantomfit_optimizer.problem import Problem

# The settings of BoTorch's tutorial on several objectives.
POSTERIOR_SAMPLES, RESTARTS, RAW_SAMPLES, ITERATIONS = 128, 10, 512, 200


def _botorch(module: str) -> Any:
    return importlib.import_module(f"botorch.{module}")


class QLogNehvi:
    """Runs qLogNEHVI on BoTorch's default Gaussian process, after about 2(d + 1) starting points.

    The starting points fill whole batches. It searches the initial box only, and learns nothing
    from an infeasible point. Unlike our own algorithms it is told where the true front ends,
    because a reference point inferred from the first results may confine it to one end.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        space, self._reference = problem.space, problem.close_reference_point
        space.require_several_objectives("qlognehvi")
        self._space, self._seed = space, seed
        size = BATCH_SIZE * max(round(2 * (space.variables + 1) / BATCH_SIZE), 1)
        self._design = design.initial_design(space, size, seed)
        self._torch: Any = importlib.import_module("torch")
        self._torch.set_num_threads(1)

    def propose(self, history: History, count: int) -> Array:
        rng = design.batch_generator(self._seed, history)
        points = self._design[len(history) :]
        if not len(points) and history.evaluated.sum() > 1:
            self._torch.manual_seed(int(rng.integers(2**31)))
            with warnings.catch_warnings(action="ignore"):
                points = self._space.from_unit(self._maximize(history, count))
        return design.fill_batch(points, count, self._space, history, rng)

    def _maximize(self, history: History, count: int) -> Array:
        """Fit the model, and maximize the acquisition for points (count, d) in the unit cube."""
        torch, done = self._torch, history.evaluated
        x = torch.tensor(self._space.to_unit(history.x[done]))
        y = -torch.tensor(history.f[done])
        model = _botorch("models").SingleTaskGP(x, y)
        likelihoods = importlib.import_module("gpytorch.mlls")
        _botorch("fit").fit_gpytorch_mll(
            likelihoods.ExactMarginalLogLikelihood(model.likelihood, model)
        )
        sampler = _botorch("sampling").SobolQMCNormalSampler(torch.Size([POSTERIOR_SAMPLES]))
        acquisitions = _botorch("acquisition.multi_objective.logei")
        improvement = acquisitions.qLogNoisyExpectedHypervolumeImprovement(
            model, (-self._reference).tolist(), x, sampler=sampler, prune_baseline=True
        )
        cube = torch.tensor(np.outer([0.0, 1.0], np.ones(x.shape[1])))
        points, _ = _botorch("optim").optimize_acqf(
            improvement,
            cube,
            q=count,
            num_restarts=RESTARTS,
            raw_samples=RAW_SAMPLES,
            options={"maxiter": ITERATIONS},
            sequential=True,
        )
        return np.asarray(points.detach().numpy())
