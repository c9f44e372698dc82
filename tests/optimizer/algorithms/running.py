"""Runs a method's generator on whole batches, which is several times cheaper than `minimize`."""

import numpy as np

from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import create_algorithm

REFERENCE = (11, 11)
# Of nine points on bi-sphere; `test_the_best_hypervolume_is_right` works it out.
BEST_HYPERVOLUME = 120.78767307497


def answers(name, problem, budget, *, seed=0, gradient=None, options=None):
    """After each step: the evaluations so far, and a function for the answer's `x` and `f`."""
    problem = get_problem(problem) if isinstance(problem, str) else problem
    space, options = problem.space, dict(options or {})
    if "hillvallea" not in name:
        options.setdefault("reference_point", REFERENCE[:1] * space.objectives)
    method = create_algorithm(name, space, budget=budget, seed=seed, options=options)
    if gradient:
        method.use_gradient(gradient)

    def evaluate(x):
        f = problem.evaluate(x) if "wfg" in problem.name else [problem.evaluate(it) for it in x]
        f = np.ascontiguousarray(f, dtype=float).reshape(len(x), space.objectives)
        return np.where(np.isfinite(f).all(axis=1, keepdims=True), f, np.inf)

    search = method.search(np.random.default_rng([seed, 0]))
    x, spent = next(search), 0
    while (spent := spent + len(x)) <= budget:
        assert ((x >= space.lower) & (x <= space.upper)).all()
        x = search.send(evaluate(x))
        yield spent, lambda: (method.answer(), evaluate(method.answer()))


def final(*arguments, **keywords):
    """The answer's `x` and `f` at the end of the budget."""
    *_, (_, answer) = answers(*arguments, **keywords)
    return answer()


def bi_sphere_gradient(x):
    return np.array([2 * x, 2 * (x - np.eye(len(x))[0])])
