"""Real processes under mpiexec. The comparisons with serial runs are in on_ranks.py."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import ROOT, python

import gpu_afem as afem

JOBS = str(Path(__file__).with_name("on_ranks.py"))
LSHAPE = "-m", "gpu_afem", "run", "lshape", "--degree", "2", "--backend", "native"
thorough = pytest.mark.thorough


@pytest.fixture
def mpiexec(missing, compiler, tmp_path):
    """Start Python on some ranks, in an empty folder."""
    path = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if path is None or python("-c", "import mpi4py").returncode:
        missing('MPI is not installed: pip install ".[mpi]"')

    def start(ranks, *arguments, before=(), flags=()):
        environment = os.environ | {"PYTHONUNBUFFERED": "1", "OMP_NUM_THREADS": "1"}
        environment["PYTHONPATH"] = f"{ROOT / 'tests'}:{ROOT / 'benchmarks'}"
        command = [*before, path, *flags, "-n", str(ranks), sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes)

    return start


def ended(process):
    """Its status, output and errors. A hang fails the test."""
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.terminate()
    return process.returncode, output, errors


def finish(process):
    status, output, errors = ended(process)
    assert status == 0, errors
    return output


@pytest.mark.parametrize(
    "ranks, backend_name, jobs",
    [
        (2, "numpy", "refusals no_cuda_in_mpi"),
        pytest.param(2, "numpy", "float64_limit own_gpus large_messages", marks=thorough),
        pytest.param(3, "native", "stored", marks=thorough),
        pytest.param(3, "numpy", "few_cells chosen_degree", marks=thorough),
        pytest.param(2, "native", "same_marks scalar other_equations goals", marks=thorough),
        pytest.param(3, "native", "same_marks drifting_load nonlinear", marks=thorough),
        pytest.param(2, "native", "eigenvalues flows rubber", marks=thorough),
        pytest.param(3, "native", "flows", marks=thorough),
        pytest.param(2, "native", "conditions", marks=thorough),
        pytest.param(2, "numpy", "triples", marks=thorough),
        pytest.param(4, "native", "same_marks scalar drifting_load goals", marks=thorough),
        pytest.param(8, "native", "few_cells same_marks drifting_load", marks=thorough),
        pytest.param(8, "native", "nothing_grows_with_the_ranks", marks=thorough),
        pytest.param(3, "native", "ill_conditioned", marks=thorough),
        pytest.param(2, "emulated", "few_cells scalar rubber", marks=thorough),
        pytest.param(2, "emulated-direct", "goals", marks=thorough),
    ],
)
def test_several_ranks_agree_with_one(mpiexec, ranks, backend_name, jobs):
    finish(mpiexec(ranks, "-m", "mpi4py", JOBS, backend_name, *jobs.split()))


@thorough
def test_a_failure_on_one_rank_ends_all_with_one_message(mpiexec):
    status, _, errors = ended(mpiexec(3, JOBS, "native", "one_rank_fails"))
    assert status != 0 and errors.count("error on rank") == 1
    assert "error on rank 1: out of memory" in errors and "Traceback" not in errors


@thorough
def test_the_command_speaks_once_and_writes_pieces_that_vtk_joins(mpiexec, tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    case = (ROOT / "examples/iron-bar/case.toml").read_text()
    (tmp_path / "case.toml").write_text(case)
    shutil.copy(ROOT / "examples/iron-bar/wall.msh", tmp_path)
    arguments = "-m", "gpu_afem", "run", "case.toml", "--backend", "native"
    assert finish(mpiexec(2, *arguments)).count("heat flow through outside: 0.540") == 1
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["balance"]["inflow"] == pytest.approx(summary["balance"]["outflow"], rel=1e-5)
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "out/solution.pvtu"))
    reader.Update()
    assert reader.GetOutput().GetNumberOfCells() == summary["cells"]
    assert 0 < reader.GetOutput().GetPointData().GetArray("u").GetRange()[1] < 1
    pieces = [meshio.read(tmp_path / f"out/solution-{k}.vtu") for k in range(2)]
    indicators = np.concatenate([piece.cell_data["indicator"][0] for piece in pieces])
    assert np.linalg.norm(indicators) == pytest.approx(summary["estimate"])
    assert (tmp_path / "out/figure.png").exists()
    assert afem.load(tmp_path / "out/checkpoint.npz").goal.value == summary["goals"][0]["value"]
    status, _, errors = ended(mpiexec(2, *arguments))
    assert status == 1 and errors.count("error") == 1 and "--force" in errors
    assert "solution-1.vtu" in errors


def test_without_mpi4py_the_command_does_not_run_in_copies(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError")
    done = python(*LSHAPE, cwd=tmp_path, PMI_SIZE="4", PMI_RANK="0")
    assert done.returncode == 1 and "gpu-afem[mpi]" in done.stderr


def test_a_launcher_with_only_the_variables_of_pmix_is_noticed(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError")
    arguments = "-m", "gpu_afem", "run", "lshape", "--max-levels", "1", "--backend", "numpy"
    assert python(*arguments, cwd=tmp_path, PMIX_RANK="0").returncode == 0  # it may be alone
    done = python(*arguments, "--out", "out", cwd=tmp_path, PMIX_RANK="1")
    assert done.returncode == 1 and "gpu-afem[mpi]" in done.stderr
    assert not (tmp_path / "out").exists()


@thorough
def test_ranks_that_know_only_their_pmix_number_join(mpiexec):
    script = (
        "import os; from mpi4py import MPI; from gpu_afem.distributed import ranks; "
        "os.environ['PMIX_RANK'] = str(MPI.COMM_WORLD.rank); "
        "[os.environ.pop(name, None) for name in ranks._SIZES]; "
        "assert ranks.launched_ranks().size == 2"
    )
    finish(mpiexec(2, "-c", script))


def test_a_serial_run_does_not_import_mpi():
    script = "import sys, gpu_afem as a; a.solve(a.gallery.lshape(), max_levels=1, backend='numpy')"
    assert python("-c", f"{script}; assert 'mpi4py' not in sys.modules").returncode == 0


def ranks_in(folder):
    """The processes of Python that work in a folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if (process / "cwd").resolve() == folder and "python" in (process / "comm").read_text():
                found.append(int(process.name))
        except OSError:
            continue
    return found


@thorough
def test_a_run_resumes_on_other_ranks_whenever_one_was_killed(mpiexec, tmp_path):
    whole = afem.solve(afem.gallery.lshape(), degree=2, max_dofs=1.5e5, backend="native")
    random = np.random.default_rng(0)
    for turn in range(10):
        arguments = *LSHAPE, "--max-dofs", "1.5e5", "--out", f"out{turn}"
        process, last = mpiexec(2, *arguments), random.integers(1, 19)
        for line in process.stdout:
            if line.split()[:1] == [str(last)]:
                break
        time.sleep(random.uniform(0, 0.02))
        kind = signal.SIGTERM if turn == 0 else signal.SIGKILL
        os.kill(int(random.choice(ranks_in(tmp_path))), kind)
        assert ended(process)[0] != 0 and not ranks_in(tmp_path)
        finish(mpiexec((1, 3, 2)[turn % 3], *arguments, "--resume"))
        summary = json.loads((tmp_path / f"out{turn}/summary.json").read_text())
        assert [summary["dofs"], summary["estimate"]] == pytest.approx(
            [whole.dofs, whole.estimate], rel=0.01
        )
        assert summary["energy"] == pytest.approx(whole.energy, rel=1e-7)


def ip(text):
    done = subprocess.run(["ip", *text.split()], capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"ip {text}: {done.stderr.strip()}")
    return done.stdout


def cable(node):
    """The state and the counters of the cable's end in a network namespace."""
    return json.loads(ip(f"-n {node} -s -j link show cable"))[0]


@pytest.fixture
def two_nodes():
    """The names of two network namespaces with a working cable between them."""
    nodes = [f"afem{os.getpid()}-{k}" for k in (1, 2)]
    with contextlib.ExitStack() as cleanup:
        for node in nodes:
            try:
                ip(f"netns add {node}")
            except OSError as error:
                pytest.skip(f"network namespaces need the command ip, and root: {error}")
            cleanup.callback(ip, f"netns delete {node}")
        ip(f"link add cable netns {nodes[0]} type veth peer name cable netns {nodes[1]}")
        for k, node in enumerate(nodes, start=1):
            ip(f"-n {node} address add 10.77.0.{k}/24 dev cable")
            ip(f"-n {node} link set cable up")
            ip(f"-n {node} link set lo up")
        # Linux takes up to a second to report a link as running, and until then MPI ignores it.
        deadline = time.monotonic() + 60
        while any(cable(node)["operstate"] != "UP" for node in nodes):
            assert time.monotonic() < deadline, "the cable between the namespaces stays down"
            time.sleep(0.05)
        yield nodes


@thorough
def test_a_run_crosses_a_network(mpiexec, two_nodes, tmp_path):
    first, second = two_nodes
    (ssh := tmp_path / "enter").write_text(  # stands in for ssh, and enters the host's namespace
        '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nnode=${1##*.}; shift\n'
        f'exec ip netns exec afem{os.getpid()}-$node sh -c "$*"\n'
    )
    ssh.chmod(0o755)
    before = "ip", "netns", "exec", first, "env", "UCX_TLS=tcp,self", "FI_PROVIDER=tcp"
    hosts = "-hosts", "10.77.0.1,10.77.0.2", "-iface", "cable"
    flags = "-launcher", "ssh", "-launcher-exec", str(ssh), *hosts
    finish(mpiexec(2, "-m", "mpi4py", JOBS, "native", "scalar", before=before, flags=flags))
    assert cable(second)["stats64"]["rx"]["bytes"] > 1e6
