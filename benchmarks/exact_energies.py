"""The gallery's exact energies, computed with NGSolve: python benchmarks/exact_energies.py

The meshes shrink geometrically towards the corners and edges, so the energy converges exponentially
in the degree, from below. What is printed for each degree is a lower bound. The Fichera domain's is
then extrapolated. `elasticity_peer.py --reference` does the same for `fichera_elasticity`.
"""

import netgen.occ as occ
import ngsolve as ng


def energy(mesh, degree):
    """∫|∇u|² = ∫u, for −Δu = 1 with u = 0 on the boundary."""
    space = ng.H1(mesh, order=degree, dirichlet=".*")
    w, v = space.TnT()
    ng.SetHeapSize(200_000_000)
    with ng.TaskManager():
        form = ng.BilinearForm(ng.grad(w) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
        load = ng.LinearForm(v * ng.dx).Assemble().vec
        u = (form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load).Evaluate()
        return u.InnerProduct((2 * load - form.mat * u).Evaluate())


def lshape(degree, layers=20):
    shape = occ.MoveTo(-1, -1).Rectangle(2, 2).Face() - occ.Rectangle(2, 2).Face()
    shape.vertices.hpref = 1
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.5))
    mesh.RefineHP(layers, 0.25)
    return energy(mesh, degree)


def fichera(degree, layers=7):
    shape = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (2, 2, 2))
    for part in (*shape.edges, *shape.vertices):
        part.hpref = 1 if sum(abs(x) < 1e-9 for x in part.center) >= 2 else 0
    mesh = ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(maxh=0.7))
    mesh.RefineHP(layers, 0.25)
    return energy(mesh, degree)


if __name__ == "__main__":
    ng.ngsglobals.msg_level = 0
    for p in (8, 10, 12, 14):
        print(f"L-shape, degree {p}: {lshape(p):.15f}", flush=True)
    found = []
    for p in range(3, 8):
        found.append(fichera(p))
        print(f"Fichera, degree {p}: {found[-1]:.9f}", flush=True)
    a, b, c = found[-3:]
    print(f"Fichera, by Aitken's extrapolation: {c + (c - b) ** 2 / (2 * b - a - c):.9f}")
