"""What the sections of the benchmark share: fresh processes, and Markdown."""

import importlib.util
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from statistics import median

HERE = Path(__file__).parent


def has(package):
    return bool(importlib.util.find_spec(package))


def measure(kind, *arguments, **variables):
    script = HERE / "measurements.py"
    command = [sys.executable, script, kind, json.dumps(arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=os.environ | variables)
    if done.returncode != -signal.SIGALRM:  # which ends a measurement that is over its budget
        done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def middle(runs, key):
    return median(run[key] for run in runs)


def printed_by(*command, **variables):
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=os.environ | variables)
    done.check_returncode()
    return done.stdout.strip()
