"""Problems with observations whose posteriors are known by other routes."""

import itertools

import numpy as np
from support import FLOW, box_mesh

import rtqmc

RTO, TEMPERING = "randomize-then-optimize", "tempering"


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def observed(model, observations):
    """The same model with these observations."""
    problem = model.problem
    wells = {name: well.describe() for name, well in problem.wells.items()}
    keys = problem.data | {"wells": wells, "random": problem.random.describe(), "observations": observations}
    return rtqmc.discretize(rtqmc.Problem(problem.mesh, problem.coefficient, **keys), model.scheme.label)


def with_heads(model, at, error, seed=0, **keys):
    """The model with noisy heads from a truth that is drawn from the prior, and that truth's solution."""
    generator, heads = np.random.default_rng(seed), rtqmc.Point("u", at, **keys)
    y = generator.standard_normal(model.dimension) if model.distribution == "normal" else None
    truth = model.solve(generator.random(model.dimension) - 0.5 if y is None else y)
    values = heads(truth) + error * generator.standard_normal(len(at))
    return observed(model, {"heads": rtqmc.Observation(heads, values, error)}), truth


def scattered(count, dim=2, seed=1):
    return (0.05 + 0.9 * np.random.default_rng(seed).random((count, dim))).tolist()


def flow_through(modes, divisions=6, kind=rtqmc.Lognormal, scheme="rt", **keys):
    field = kind(modes, quantity="conductivity")
    return rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", divisions), field, dirichlet=FLOW, **keys), scheme)


def by_quadrature(model, outputs, nodes):
    """Each output's posterior mean and variance, by a product rule over all parameters. It uses only `solve`."""
    ticks, shares = np.polynomial.legendre.leggauss(nodes)
    if model.distribution == "normal":
        ticks, shares = np.linspace(-1, 1, nodes), np.ones(nodes)
    grid, shares = (np.array(list(itertools.product(each, repeat=model.dimension))) for each in (ticks, shares))
    y = grid / 2 if model.distribution == "uniform" else 5.5 * grid
    for is_last in [False, False, True] if model.distribution == "normal" else [True]:
        values = []
        for part in np.array_split(y, 1 + len(y) // 2048):
            solutions = model.solve(part)
            values.append([misfits(model, solutions), *(output(solutions) for output in outputs.values())])
        exponents, *values = np.hstack(values)
        exponents += np.sum(y**2, axis=1) * (model.distribution == "normal")
        weights = shares.prod(axis=1) * np.exp((exponents.min() - exponents) / 2)
        weights /= weights.sum()
        if not is_last:  # fit the grid to the posterior, which may be narrower than a step of it
            spread = np.cov(y.T, aweights=weights, ddof=0) + 2 * np.cov(y.T) / nodes**2
            y = weights @ y + 7 * grid @ np.linalg.cholesky(spread).T
    return {name: (weights @ x, weights @ (x - weights @ x) ** 2) for name, x in zip(outputs, values, strict=True)}


def misfits(model, solutions):
    """The sum of the squared residuals over their errors, for each sample."""
    each = model.problem.observations.values()
    parts = [(one.output(solutions).reshape(len(solutions.y), -1) - one.values) / one.errors for one in each]
    return np.sum(np.hstack(parts) ** 2, axis=1)


def by_pcn(model, outputs, chains, steps, step, seed=0):
    """Each chain's mean and mean square of each output (2, chains), by plain preconditioned Crank-Nicolson moves.

    The first third of the steps are a burn-in, in whose first half the data are brought in gradually.
    """
    generator = np.random.default_rng(seed)

    def evaluated(y):
        solutions = model.solve(y)
        return y, misfits(model, solutions), np.transpose([output(solutions) for output in outputs.values()])

    state, sums, burn_in = evaluated(generator.standard_normal((chains, model.full_dimension))), 0.0, steps // 3
    for count in range(steps):
        weight = min(1.0, (2 * count / burn_in) ** 3)
        sizes = step * np.exp(generator.standard_normal((chains, 1))).clip(max=1 / step)
        trial = evaluated(np.sqrt(1 - sizes**2) * state[0] + sizes * generator.standard_normal(state[0].shape))
        is_taken = np.log(generator.random(chains)) < weight * (state[1] - trial[1]) / 2
        state = [np.where(is_taken, new.T, old.T).T for new, old in zip(trial, state, strict=True)]
        sums = sums + (count >= burn_in) * np.array([state[2], state[2] ** 2])
    return dict(zip(outputs, np.moveaxis(sums / (steps - burn_in), -1, 0), strict=True))
