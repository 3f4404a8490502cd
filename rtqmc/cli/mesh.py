"""`rtqmc mesh`."""

from argparse import Namespace

from rtqmc.cli import common
from rtqmc.mesh import builtin_mesh, read_mesh
from rtqmc.results.tables import Table


def run(options: Namespace) -> int:
    """Say what a mesh holds."""
    is_builtin = common.is_builtin(options.file)
    mesh = builtin_mesh(options.file) if is_builtin else read_mesh(options.file, merge=options.merge)
    mesh = mesh.refined(options.refine)
    summary = mesh.summary()
    rows = [
        (name, "region", f"{len(cells):,}", f"{summary['regions'][name]:.8g}") for name, cells in mesh.regions.items()
    ]
    for name, facets in mesh.boundaries.items():
        kind = "interior" if (mesh.fem.f2t[1, facets] >= 0).any() else "boundary"
        rows.append((name, kind, f"{len(facets):,}", f"{summary['boundaries'][name]:.8g}"))
    title = (
        f"{options.file}: {mesh.dim}D, {mesh.cell_count:,} {mesh.cell_type} cells, "
        f"{mesh.vertex_count:,} vertices, measure {mesh.measure:.8g}"
    )
    notes = ["Bounds: " + " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in mesh.bounds.T)]
    notes += [] if rows else ["It has no named regions or boundaries."]
    notes += [f"Repaired: {repair}" for repair in mesh.repairs]
    common.show(options, summary, Table(title, ("name", "kind", "cells or facets", "measure"), rows, notes))
    return common.DONE
