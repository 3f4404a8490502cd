"""Small sites whose laws depend on the head."""

import numpy as np

import rtqmc

ENDS = {"xmin": 12.0, "xmax": 10.0}
WELL = {"W": {"at": [310, 290], "pumping": 200.0}}
GROUND = "0.03 * x + 3 * sin(y / 100)"


def water_table(bottom=0.0, **keys):
    return {"bottom": bottom, "water_table": True} | keys


def ground(variance=0.0, base=5.0, count=12):
    modes = rtqmc.Matern(variance=variance, length=300.0, smoothness=1.5, count=count) if variance else None
    return rtqmc.Lognormal(modes, quantity="conductivity", base=base)


def square(count=12, cell="triangle"):
    return rtqmc.box_mesh([[0, 0], [1000, 1000]], count, cell).with_lines({"river": "y == 500"})


def line(count):
    return rtqmc.box_mesh([[0], [1000]], count)


def draws(model, count, seed=1):
    return np.random.default_rng(seed).standard_normal((count, model.dimension))


SITES = {
    "thick": {"aquifer": water_table(-40), "source": 3e-4, "dirichlet": ENDS, "wells": WELL},
    "thin slope": {"aquifer": water_table("0.01 * x"), "source": 3e-4, "dirichlet": {"xmin": 4, "xmax": 14}},
    "ridge": {"aquifer": water_table("25 * exp(-((x - 500) / 150)**2)"), "source": 2e-4, "dirichlet": ENDS},
    "ridge, no rain": {"aquifer": water_table("25 * exp(-((x - 500) / 150)**2)"), "dirichlet": ENDS},
    "steps": {"aquifer": water_table("20 * (x < 750) + 20 * (x < 500)"), "dirichlet": {"xmin": 43, "xmax": 1}},
    "hillside": {
        "aquifer": water_table("0.1 * x + 5 * sin(y / 60) * sin(x / 80)"),
        "source": 3e-4,
        "dirichlet": {"xmin": 3},
    },
    "dry wells": {
        "aquifer": water_table(top=11),
        "source": 1e-4,
        "dirichlet": ENDS,
        "wells": {"W": {"at": [500, 500], "pumping": 900.0}, "V": {"at": [310, 720], "pumping": 400.0}},
    },
    "seepage": {"aquifer": water_table("0.02 * x - 10"), "source": 1e-3, "drains": {"conductance": 1, "level": GROUND}},
    "evaporation": {"source": 3e-4, "evaporation": {"rate": 3e-3, "surface": GROUND, "depth": 0.5}},
    "losing river": {
        "aquifer": water_table("0.01 * x - 8"),
        "source": 2e-4,
        "robin": {"river": {"conductance": 0.5, "head": "0.012 * x", "bottom": "0.012 * x - 0.3"}},
        "wells": WELL,
    },
}


def site(name, variance=2.0, mesh=None, **keys):
    return rtqmc.Problem(mesh or square(), ground(variance), **SITES[name] | keys)
