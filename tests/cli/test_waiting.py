"""What a user meets while a command runs: no needless import, a bar, and a clean stop."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from lrbench import RatioEstimator, get_task

WITHOUT = """
import atexit, sys, lrbench.cli
atexit.register(lambda: print(*{"torch", "sklearn"} & sys.modules.keys(), end=""))
lrbench.cli.main()
"""


@pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("predict model.lrb a.npy --out new.csv --replicas 2", "wrote 300 rows"),
        ("fit a.npy a.npy --out m --method bce-sigmod", "did you mean 'bce-sigmoid'"),
        ("compare a.npy a.npy --method pmse:p=1.5 --columns z", "unknown column"),
    ],
)
def test_predicting_and_refusing_need_neither_torch_nor_scikit_learn(tmp_path, line, said):
    X, y = get_task("edges").sample(300)
    np.save(tmp_path / "a.npy", X)
    if "model.lrb" in line:
        RatioEstimator(random_state=0).fit(X, y).save(tmp_path / "model.lrb")
    command = [sys.executable, "-c", WITHOUT, *line.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (said in done.stderr, done.stdout) == (True, "")


def test_a_terminal_shows_the_stage_and_ctrl_c_leaves_no_file(tmp_path, spawn):
    X, y = get_task("mixed").sample(50_000)
    np.save(tmp_path / "a.npy", X[y == 1])
    np.save(tmp_path / "b.npy", X[y == 0])
    ours, theirs = pytest.importorskip("pty").openpty()
    process = spawn(
        *["-m", "lrbench", "fit", "a.npy", "b.npy", "--out", "model.lrb"],
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "OMP_NUM_THREADS": "2"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown = b""
    while b"fitting: " not in shown:
        shown += os.read(ours, 4096)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    os.close(ours)
    assert {path.name for path in tmp_path.iterdir()} == {"a.npy", "b.npy"}
