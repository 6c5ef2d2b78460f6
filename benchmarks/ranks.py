"""A run on the ranks of mpiexec: mpiexec -n 2 python benchmarks/ranks.py lshape 2 6e5 [apart]

The arguments are a problem of the gallery or of real_meshes.py, the degree, and the unknowns for
each rank. With "apart", each rank solves a problem of that size alone. Rank 0 prints one line of
JSON. Give each rank one thread, with OMP_NUM_THREADS=1.
"""

import json
import sys
import time

import real_meshes
from measurements import peak_bytes
from mpi4py import MPI

import gpu_afem as afem
from gpu_afem.distributed.ranks import ranks_of


def last_step(result, ranks):
    """What a rank sends for one more step of conjugate gradients on the last level."""
    steps = afem.solvers.PCG().steps(result._solution.derived.system(), result._iterate.copy())
    next(steps)
    before = ranks.traffic.copy()
    next(steps)
    sent = ranks.gathered(ranks.traffic - before)
    return {name: max(own[name] for own in sent) for name in sent[0]}


def main(name, degree, size, apart=""):
    world = MPI.COMM_WORLD
    problem = (real_meshes.PROBLEMS.get(name) or getattr(afem.gallery, name))()
    comm = MPI.COMM_SELF if apart else world
    options = {"degree": int(degree), "backend": "native", "comm": comm}
    afem.solve(problem, max_dofs=1.15e5, **options)
    world.barrier()
    start = time.perf_counter()
    result = afem.solve(problem, max_dofs=float(size) * comm.size, **options)
    found = {"ranks": world.size, "seconds": max(world.allgather(time.perf_counter() - start))}
    found |= {"dofs": result.dofs, "estimate": result.estimate}
    found |= {"steps": int(result.history["steps"][5:].max())}
    found["bytes"] = max(world.allgather(peak_bytes()))
    if ranks := ranks_of(comm):
        loads = result.u._share.partition.loads
        held = max(world.allgather(len(result.mesh.cells)))
        found |= {"imbalance": abs(loads / loads.mean() - 1).max(), "held": held / loads.mean()}
        found |= {"step": last_step(result, ranks)}
    if world.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
