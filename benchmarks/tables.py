"""What the sections of the benchmark share: fresh processes, and Markdown."""

import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from statistics import median

HERE = Path(__file__).parent

DOCS = Path(__file__).parents[1] / "docs"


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


def update_docs(report):
    """A page marks the place of a section by <!-- benchmark: NAME --> and <!-- end -->."""
    found = dict(re.findall(r"^## (\w+)\n\n(.*?)\n(?=\n## |\Z)", report, re.DOTALL | re.MULTILINE))

    def filled(match):
        return f"{match[1]}\n\n{found[match[2]]}\n\n{match[3]}" if match[2] in found else match[0]

    for page in DOCS.rglob("*.md"):
        pattern, text = r"(<!-- benchmark: (\w+) -->).*?(<!-- end -->)", page.read_text("utf-8")
        page.write_text(re.sub(pattern, filled, text, flags=re.DOTALL), "utf-8")
