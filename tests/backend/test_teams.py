"""Kernels with barriers: the emulated GPU finds their faults."""

import re

import pytest
from support import emulated, planted, product_mesh

import gpu_afem as afem
from cpu_fallback.device import DeviceFault
from gpu_afem.backend import vectors
from gpu_afem.estimators import strong_form
from gpu_afem.estimators.flux import patches
from gpu_afem.forms import matrices, pointwise
from gpu_afem.loop import marking
from gpu_afem.solvers.multigrid import aggregation, blocks, levels
from gpu_afem.solvers.multigrid import patches as smoother

pytestmark = pytest.mark.usefixtures("compiler")


def assert_race_without_barrier(monkeypatch, kernel, after, problem, **options):
    """Solve without the kernel's first barrier that follows the words `after`."""
    start = kernel.text.index(after)
    text = kernel.text[:start] + re.sub(r"\w+\.sync\(\)", "", kernel.text[start:], count=1)
    monkeypatch.setattr(kernel, "text", text)
    pointwise.generated.cache_clear()
    try:
        with pytest.raises(DeviceFault, match=f"{kernel.name} has a race"):
            afem.solve(problem, backend=emulated(scrutiny=True)[1], **options)
    finally:
        pointwise.generated.cache_clear()


@pytest.mark.parametrize(
    ("kernel", "after"),
    [
        (vectors.partial_sums, "double folded"),
        (marking.cut_span, "void fill_histogram"),
        (levels.descend_levels, "KERNEL descend_levels"),
        (levels.ascend_levels, "z[(level.old + i)"),
        (aggregation.run_products, "KERNEL run_products"),
        (patches.solve_flux_patches, "METHOD void add_cell"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_missing_barrier_is_caught(monkeypatch, kernel, after):
    mesh = afem.gallery.lshape().mesh.refined().refined().refined().refined()
    options = {"estimator": "equilibrated" if "flux" in kernel.name else None, "max_levels": 2}
    assert_race_without_barrier(monkeypatch, kernel, after, afem.Problem(mesh, source=1), **options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kernel", "after"),
    [
        (smoother.factorise_patches, "rows[i] = row"),
        (smoother.solve_patches, "found[c] * columns[c]"),
        (blocks.factorise_blocks, "left - from"),
        (blocks.solve_blocks, "to - from"),
        (matrices.cell_matrices, "here.pull_back(terms + k * T, weights"),
        (strong_form.cell_residuals, "slopes[k][a] = "),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_missing_barrier_of_a_high_degree_is_caught(monkeypatch, kernel, after):
    mesh = product_mesh([1, 1, 0.01], [2, 2, 2])
    problem = afem.Problem(mesh, diffusion="2 + x", source=1)
    options = {"degree": 3, "max_levels": 1, "solver": "pcg"}
    assert_race_without_barrier(monkeypatch, kernel, after, problem, **options)


@pytest.mark.parametrize(
    ("scope", "body", "finding"),
    [
        ("Team", "if (i.rank()) i.sync();", "some threads skip"),
        ("Device", "if (blockIdx.x) i.sync();", "hangs"),
        ("Team", "i.each(9, [=](int k) { out[k] += 1; });", "race"),
    ],
)
def test_a_planted_fault_in_a_team_is_caught(scope, body, finding):
    kernel, backend = planted(body), emulated(scrutiny=True)[1]
    header = vectors.partial_sums.text.partition("// Neighbouring terms")[0]
    kernel.text = header + kernel.text.replace("Index i", f"{scope} i")
    with pytest.raises(DeviceFault, match=finding):
        backend.run(kernel, 200, backend.xp.ones(200), backend.xp.zeros(200))
