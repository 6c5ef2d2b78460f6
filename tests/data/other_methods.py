"""Writes other-methods.json with NGSolve: python tests/data/other_methods.py

gpu-afem computes nothing here. Data are polynomials, so quadrature is exact but on skew boxes,
where both programs take p + 2 Gauss points on each axis.
"""

import itertools
import json
import sys
from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve import InnerProduct, div, dx, grad

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from support import box_arrays  # noqa: E402

EXACT = {"bonus_intorder": 8}
HEX_SIDES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def ng_mesh(points, cells):
    points, cells = np.array(points), np.array(cells)
    d, mesh = points.shape[1], meshing.Mesh(dim=points.shape[1])
    ids = [mesh.Add(meshing.MeshPoint(meshing.Pnt(*x, *[0] * (3 - d)))) for x in points]
    region = mesh.AddRegion("all", dim=d)
    names = {name: mesh.AddRegion(name, dim=d - 1) for name in ("left", "right", "rest")}
    for cell in cells:
        mesh.Add((meshing.Element2D, meshing.Element3D)[d - 2](region, [ids[v] for v in cell]))
        sides = {(2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]], (3, 8): HEX_SIDES}.get((d, len(cell)))
        for side in sides or itertools.combinations(range(d + 1), d):
            x, corners = points[cell[list(side)]], [ids[v] for v in cell[list(side)]]
            if (flat := (x < 1e-12).all(axis=0) | (x > 1 - 1e-12).all(axis=0)).any():
                name = names["rest" if not flat[0] else "left" if x[0, 0] < 0.5 else "right"]
                mesh.Add(
                    meshing.Element1D(corners, index=name)
                    if d == 2
                    else meshing.Element2D(name, corners)
                )
    return ng.Mesh(mesh)


def cf(value):
    """From a formula that is written below."""
    if isinstance(value, list):
        entries = np.array(value, object)
        return ng.CF(tuple(map(cf, entries.ravel())), dims=entries.shape)
    return ng.CF(eval(str(value), {"x": ng.x, "y": ng.y, "z": ng.z}))


def on(name):
    return ng.ds(name, skeleton=True, **EXACT)


def solved(space, form, load, start=None):
    a, f = ng.BilinearForm(form).Assemble(), ng.LinearForm(load).Assemble()
    u = start or ng.GridFunction(space)
    u.vec.data += a.mat.Inverse(space.FreeDofs(), inverse="umfpack") * (f.vec - a.mat * u.vec)
    return u


def report(mesh, probes, energy, **fields):
    found = {name: [field(mesh(*x)) for x in probes] for name, field in fields.items()}
    return {"energy": ng.Integrate(energy, mesh, order=12), **found}


def indicators(mesh, volume, jump, outer=0, plain=0):
    """(h² ∫ volume + ∫ plain + h ∫ jump on inner facets + h ∫ outer on the boundary)^½."""

    def by_cell(integrand, **where):
        return np.array(
            ng.Integrate(ng.CF(integrand) * dx(**where, **EXACT), mesh, element_wise=True)
        )

    is_outer = ng.GridFunction(ng.FacetFESpace(mesh, order=0))
    is_outer.Set(1, ng.BND, definedon=mesh.Boundaries(".*"))
    h = by_cell(1) ** (1 / mesh.dim)
    # Apart, because an integral with the other side's values passes over the boundary.
    edges = sum(by_cell(term, element_boundary=True) for term in (jump, is_outer * outer))
    return np.sqrt(h * h * by_cell(volume) + by_cell(plain) + h * edges).tolist()


def square(v):
    return InnerProduct(v, v)


def tangential(v, n):
    return square(v - InnerProduct(v, n) * n)


def scalar_data(d, convection):
    matrix = [[f"{(i == j) + 0.25} * (2 + x)" for j in range(d)] for i in range(d)]
    return {
        "diffusion": matrix, "reaction": "1 + y", "source": "3 + x*x - 2*y",
        "flux_source": ["x*y", "1 - x", "z"][:d], "dirichlet": {"left": "1 + 2*y"},
        "neumann": {"rest": "x - y"}, "robin": {"right": ["2 + y", "y*y"]},
        **({"convection": ["y", "-x", "1"][:d]} if convection else {}),
    }  # fmt: skip


def primal(mesh, probes, space, data, measure):
    (u, v), n, start = space.TnT(), ng.specialcf.normal(mesh.dim), ng.GridFunction(space)
    start.Set(cf(data["dirichlet"]["left"]), dual=type(space) is ng.H1)
    a, (alpha, g) = cf(data["diffusion"]), map(cf, data["robin"]["right"])
    lower = cf(data["reaction"]) * u + cf(data.get("convection", [0] * n.dim)) * grad(u)
    form = (a * grad(u) * grad(v) + lower * v) * measure + alpha * u * v * on("right")
    load = (cf(data["source"]) * v + cf(data["flux_source"]) * grad(v)) * measure
    load += cf(data["neumann"]["rest"]) * v * on("rest") + g * v * on("right")
    u = solved(space, form, load, start)
    return report(mesh, probes, 0, u=u) | {
        "energy": ng.Integrate(a * grad(u) * grad(u) * measure, mesh)
    }


def mixed(mesh, probes, data):
    """For q = F − A∇u. A Neumann condition is essential here, so a multiplier imposes it."""
    natural = mesh.Boundaries("rest|right")
    space = (
        ng.HDiv(mesh, order=0, RT=True)
        * ng.L2(mesh, order=0)
        * ng.SurfaceL2(mesh, order=0, dirichlet="left")
    )
    (q, u, trace), (r, v, mu) = space.TnT()
    is_left = ng.GridFunction(space.components[2])
    is_left.Set(1, ng.BND, definedon=mesh.Boundaries("left"))
    for k, flag in enumerate(is_left.vec):
        space.FreeDofs()[space.Range(2).start + k] = flag == 0
    inverse, flux, (alpha, g) = (
        ng.Inv(cf(data["diffusion"])),
        cf(data["flux_source"]),
        map(cf, data["robin"]["right"]),
    )
    n, ds = ng.specialcf.normal(mesh.dim), lambda where: ng.ds(where, **EXACT)
    n = ng.IfPos(n * (ng.CF((ng.x, ng.y, ng.z)[: n.dim]) - ng.CF((0.5,) * n.dim)), n, -n)
    form = (inverse * q * r - u * div(r) - div(q) * v - cf(data["reaction"]) * u * v) * dx(**EXACT)
    form += (trace * r.Trace() * n + mu * q.Trace() * n) * ds(natural) - alpha * trace * mu * ds(
        "right"
    )
    load = (inverse * flux * r - cf(data["source"]) * v) * dx(**EXACT)
    load += -cf(data["dirichlet"]["left"]) * r.Trace() * n * ds("left")
    load += -cf(data["neumann"]["rest"]) * mu * ds("rest") - g * mu * ds("right")
    q, u, _ = solved(space, form, load).components
    return report(mesh, probes, inverse * (flux - q) * (flux - q), u=u, flux=q)


def poisson_indicators(mesh, element, source):
    n, f = ng.specialcf.normal(mesh.dim), cf(source)
    if element == "crouzeix-raviart":
        space = ng.FESpace("nonconforming", mesh, dirichlet=".*")
        u, v = space.TnT()
        flux = grad(solved(space, grad(u) * grad(v) * dx, f * v * dx(**EXACT)))
    else:
        space = ng.HDiv(mesh, order=0, RT=True) * ng.L2(mesh, order=0)
        (q, u), (r, v) = space.TnT()
        flux = solved(
            space, (q * r + u * div(r) + div(q) * v) * dx(**EXACT), -f * v * dx(**EXACT)
        ).components[0]
        f = f + div(flux)
    return {"indicators": indicators(mesh, f * f, square(flux - flux.Other()), tangential(flux, n))}


def broken(mesh, field, order):
    """A scalar or vector field in a space that can take its gradient."""
    found = ng.GridFunction((ng.VectorL2 if field.dim > 1 else ng.L2)(mesh, order=order))
    found.Set(field)
    return found


def hdiv(mesh, probes, element, degree, data):
    is_rt, n = element == "raviart-thomas", ng.specialcf.normal(mesh.dim)
    space = ng.HDiv(
        mesh, order=degree - is_rt, RT=is_rt, dirichlet="left|rest" if "normal" in data else ".*"
    )
    (u, v), start = space.TnT(), ng.GridFunction(space)
    alpha, beta, f, phi = (
        cf(data.get(key, 1)) for key in ("reaction", "diffusion", "source", "potential")
    )
    load = (f * v - phi * div(v)) * dx(**EXACT)
    if "normal" in data:
        start.Set(cf(data["normal"]["left"]), definedon=mesh.Boundaries("left"), **EXACT)
        load += cf(data["divergence"]["right"]) * v * n * on("right")
    u = solved(space, (alpha * u * v + beta * div(u) * div(v)) * dx(**EXACT), load, start)
    found = report(mesh, probes, alpha * u * u + beta * div(u) ** 2, u=u)
    if "normal" not in data:
        w, s = broken(mesh, f - u, degree + 2), broken(mesh, div(u) + phi, degree + 2)
        volume = square(w + grad(s)) + square(grad(w) - grad(w).trans) / 2
        found["indicators"] = indicators(mesh, volume, tangential(u - u.Other(), n))
    return found


def flow(mesh, probes, degree, data):
    is_open, n = "outflow" in data, ng.specialcf.normal(mesh.dim)
    velocities = ng.VectorH1(mesh, order=degree, dirichlet="left|rest" if is_open else ".*")
    space = velocities * ng.H1(mesh, order=degree - 1) * ng.NumberSpace(mesh)
    ((u, p, mean), (v, q, mu)), start = space.TnT(), ng.GridFunction(space)
    nu, b, c, f = (
        cf(data.get(key, key == "viscosity") or 0)
        for key in ("viscosity", "convection", "reaction", "source")
    )
    form = nu * InnerProduct(grad(u), grad(v)) + (grad(u) * b + c * u) * v - p * div(v) - q * div(u)
    form += mean * mu if is_open else mean * q + p * mu
    load = f * v * dx(**EXACT)
    if is_open:
        start.components[0].Set(cf(data["velocity"]["rest"]), dual=True)
        load += cf(data["outflow"]["right"]) * v * on("right")
    u, p, _ = solved(space, form * dx(**EXACT), load, start).components
    found = report(mesh, probes, nu * square(grad(u)), u=u, pressure=p)
    if not is_open:
        slopes = [
            broken(mesh, ng.CF(tuple(grad(u)[i, j] for j in range(n.dim))), degree)
            for i in range(n.dim)
        ]
        laplacian = ng.CF(tuple(ng.Trace(grad(row)) for row in slopes))
        jump = sum(((row - row.Other()) * n) ** 2 for row in slopes)
        residual = f + laplacian - grad(u) * b - grad(p)
        found["indicators"] = indicators(mesh, square(residual), jump, plain=div(u) ** 2)
    return found


def box_indicators(mesh, degree, source):
    space, n, f = (
        ng.H1(mesh, order=degree, dirichlet=".*"),
        ng.specialcf.normal(mesh.dim),
        cf(source),
    )
    u, v = space.TnT()
    u = solved(space, grad(u) * grad(v) * dx(**EXACT), f * v * dx(**EXACT))
    flux = broken(mesh, grad(u), degree)
    return {
        "indicators": indicators(
            mesh, (f + ng.Trace(grad(flux))) ** 2, ((flux - flux.Other()) * n) ** 2
        )
    }


def cases(entry):
    mesh, probes = ng_mesh(entry["points"], entry["cells"]), entry["probes"]
    d, source = mesh.dim, "3 + x*x - 2*y"
    data, space = (
        scalar_data(d, convection=False),
        ng.FESpace("nonconforming", mesh, dirichlet="left"),
    )
    yield "scalar", "crouzeix-raviart", 1, data, primal(mesh, probes, space, data, dx(**EXACT))
    data = data | {"diffusion": (np.eye(d) + 0.25).tolist()}
    yield "scalar", "raviart-thomas", 1, data, mixed(mesh, probes, data)
    for element in ("crouzeix-raviart", "raviart-thomas"):
        yield "scalar", element, 1, {"source": source}, poisson_indicators(mesh, element, source)

    plain = {"source": ["x*y", "1 - x*x", "y*z"][:d], "potential": "x*x - y"}
    general = plain | {"reaction": "2 + x", "diffusion": "1 + y", "divergence": {"right": "y*y"}}
    general["normal"] = {"left": ["1 + y*y", "x", "0"][:d]}
    for element, degree in itertools.product(
        ("raviart-thomas", "brezzi-douglas-marini"), (1, 2, 3)
    ):
        for data in (plain, general) if degree + d < 6 else (general,):
            yield "hdiv", element, degree, data, hdiv(mesh, probes, element, degree, data)

    closed = {"convection": ["y", "-x", "1"][:d], "source": ["x*y", "1 - x*x", "y*z"][:d]}
    walls = dict.fromkeys(("left", "rest"), ["y*y", "x", "1"][:d])
    general = closed | {"viscosity": "0.5 + x", "reaction": "1 + y", "velocity": walls}
    general["outflow"] = {"right": ["y", "1", "z*z"][:d]}
    for degree, data in itertools.product((2, 3), (closed, general)):
        yield "flow", "taylor-hood", degree, data, flow(mesh, probes, degree, data)

    skew, straight = (ng_mesh(*box_arrays(d, seed=1, jitter=jitter)) for jitter in (0.2, 0.0))
    shape = ng.ET.QUAD if d == 2 else ng.ET.HEX
    for degree in (1, 2, 3, 4)[: 6 - d]:
        data = scalar_data(d, convection=True) | {"diffusion": (np.eye(d) + 0.25).tolist()}
        data |= {"source": "3 + x - 2*y", "reaction": 2, "convection": [1, -2, 0.5][:d]}
        measure = dx(intrules={shape: ng.IntegrationRule(shape, 2 * degree + 2)})
        space = ng.H1(skew, order=degree, dirichlet="left")
        yield "skew boxes", "lagrange", degree, data, primal(skew, probes, space, data, measure)
        yield (
            "boxes",
            "lagrange",
            degree,
            {"source": source},
            box_indicators(straight, degree, source),
        )


if __name__ == "__main__":
    keys = "kind", "element", "degree", "data", "expected"
    found = [
        {"dimension": d, **dict(zip(keys, case, strict=True))}
        for d, entry in enumerate(json.loads((HERE / "fixed-meshes.json").read_text()), start=2)
        for case in cases(entry)
    ]
    for case in found:  # a few cells stand for all
        if "indicators" in case["expected"]:
            case["expected"]["estimate"] = float(np.linalg.norm(case["expected"]["indicators"]))
            del case["expected"]["indicators"][12:]
    (HERE / "other-methods.json").write_text("[\n" + ",\n".join(map(json.dumps, found)) + "\n]\n")
