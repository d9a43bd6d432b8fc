import os
import subprocess
import sys
from dataclasses import dataclass

import pytest
from hypothesis import settings

# Before numpy and torch load: test processes share the cores, and spinning threads fight.
for library in ("OMP", "MKL", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "DVC_NO_ANALYTICS": "1"}
os.environ.pop("MLFLOW_TRACKING_URI", None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the real command line in this process, in an empty folder."""
    from lrbench.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            main([*line.split(), *map(str, more)])
        return Outcome(end.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(tmp_path):
    """Starts `python ARGUMENTS` in the test's folder, and ends it with the test."""
    started = []

    def start(*arguments, **options):
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(params=["torch", "native"])
def engine(request):
    return request.param
