"""The boundary terms, by hand. `test_galerkin` holds the other terms to an independent program."""

import pytest
from support import SQUARE, Zero

import gpu_afem as afem

# Area 2, so h = √2. The bottom side has length 2.
TRIANGLE = afem.Mesh([[0, 0], [2, 0], [0, 2]], [[0, 1, 2]], {"bottom": [[0, 1]], "left": [[0, 2]]})


def squared_parts(backend, mesh=TRIANGLE, **data):
    result = afem.solve(afem.Problem(mesh, **data), solver=Zero(), max_levels=1, backend=backend)
    assert result.estimate**2 == pytest.approx(sum((p**2).sum() for p in result.parts.values()))
    return result.parts["volume"][0] ** 2, result.parts["facets"][0] ** 2


def test_the_neumann_term_is_the_misfit_of_the_flux(backend):
    found = squared_parts(backend, source=3, dirichlet={"left": 0}, neumann={"bottom": "x"})
    assert found == pytest.approx((2 * 2 * 9, 2**0.5 * 8 / 3))


def test_the_robin_term_includes_alpha_u(backend):
    # u = 1 − x/2. Bottom: ∫ (1 − 4u)² = 14/3. Slope: σ·n = −2^(−3/2), on a length of 2^(3/2).
    found = squared_parts(backend, dirichlet={"left": 1}, robin={"bottom": (4, 1)})
    assert found == pytest.approx((0, 2**0.5 * (14 / 3 + 2**-1.5)))


def test_the_dirichlet_term_is_the_tangential_derivative_of_the_data_error(backend):
    found = squared_parts(backend, diffusion=3, dirichlet={"bottom": "x * (2 - x)"})
    assert found == pytest.approx((0, 9 * 2**0.5 * 8 / 3))


def test_the_dirichlet_term_in_3d(backend):
    mesh = afem.Mesh(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 6]], [[0, 1, 2, 3]], {"z": [[0, 1, 2]]}
    )
    assert squared_parts(backend, mesh, dirichlet={"z": "x * y"}) == pytest.approx((0, 1 / 6))


def test_the_variants_scale_each_term(backend):
    """u = x on two triangles with A = 2 and 8: the jump on the diagonal is 6 / √2."""
    mesh = afem.Mesh(*SQUARE, materials={"soft": [0], "stiff": [1]})
    problem = afem.Problem(mesh, diffusion={"soft": 2, "stiff": 8}, source=3, dirichlet="x")
    estimator = afem.estimators.Residual(diameter=True, weighted=True)
    parts = afem.solve(problem, estimator=estimator, max_levels=1, backend=backend).parts
    assert parts["volume"] ** 2 == pytest.approx([9 / 2, 9 / 8])
    assert parts["facets"] ** 2 == pytest.approx([2 * 18 / 8] * 2)
