"""A channel with a random wall, solved on one mesh, and checked against a new mesh for each sample. Run with python."""

import numpy as np
import skfem

import rtqmc

WAVES = np.pi * np.arange(1, 5)[:, None]
HEADS, DISCHARGE = {"inlet": 1.0, "outlet": 0.0}, rtqmc.Outflow("outlet")


def wall(along, y):
    """Its height and its slope, each of shape (samples, points)."""
    return 1 + y @ (2 * np.sin(WAVES * along) / WAVES**1.5), y @ (2 * np.cos(WAVES * along) / WAVES**0.5)


def pulled_back(x, y):
    """det(J) J⁻¹ J⁻ᵀ, for the Jacobian J of the map that stretches the unit square up to the wall."""
    height, slope = wall(x[0], y)
    shear = -x[1] * slope
    return np.array([[height, shear], [shear, (1 + shear**2) / height]])


def square(cells):
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def model_of(mesh, coefficient):
    mesh = mesh.with_boundaries({"inlet": lambda x: x[0] == 0, "outlet": lambda x: x[0] == 1})
    return rtqmc.discretize(rtqmc.Problem(mesh, coefficient, dirichlet=HEADS), "rt:1")


def on_one_mesh(cells):
    field = rtqmc.CustomCoefficient(
        pulled_back, dimension=4, distribution="uniform", quantity="conductivity", tensor=True
    )
    return model_of(square(cells), field)


def on_its_own_mesh(cells, y):
    (along, up), triangles = square(cells).p, square(cells).t
    moved = skfem.MeshTri(np.array([along, up * wall(along, y)[0]]), triangles)
    return model_of(moved, rtqmc.Lognormal(quantity="conductivity"))


if __name__ == "__main__":
    model = on_one_mesh(16)
    for y in np.random.default_rng(0).uniform(-0.5, 0.5, (3, 4)):
        one, own = DISCHARGE(model.solve(y)), DISCHARGE(on_its_own_mesh(16, y).solve())
        print(f"discharge {one:.5f} on the square, and {own:.5f} on the sample's own mesh")
    print(rtqmc.estimate(model, {"discharge": DISCHARGE}, points=64))
