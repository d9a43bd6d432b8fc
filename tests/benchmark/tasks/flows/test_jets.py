import hashlib
import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest

from lrbench.benchmark.tasks.jets import pipeline
from lrbench.benchmark.tasks.jets.observables import read_jets
from lrbench.benchmark.tasks.jets.pipeline import read_samples
from lrbench.benchmark.tasks.jets.simulate import simulate, substructure
from lrbench.errors import InputError

NAME = "Herwig_Zjet_pTZ-200GeV_0.npz"
SHARD = {
    "sim_jets": np.array([[200, 0.5, 1, 20]] * 3, np.float32),
    "sim_mults": np.array([12, 1, 5]),
    "sim_widths": np.array([0.2, 0, 0.1]),
    "sim_tau2s": np.array([0.1, 0, 0.05]),
    "sim_sdms": np.array([2, 0, 0.001]),
}


def packed(arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


@pytest.fixture
def record(monkeypatch):
    """A loopback server whose answer a test can spoil."""

    class Handler(BaseHTTPRequestHandler):
        body, missing_bytes = packed(SHARD), 0

        def do_GET(self):
            self.send_response(200 if self.path == f"/{NAME}?download=1" else 404)
            self.send_header("Content-Length", str(len(self.body) + self.missing_bytes))
            self.end_headers()
            self.wfile.write(self.body)

    monkeypatch.setitem(pipeline.SHA256, "numerator", hashlib.sha256(Handler.body).hexdigest())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        Handler.url = f"http://127.0.0.1:{server.server_port}"
        yield Handler
        server.shutdown()


def test_a_download_gives_the_papers_observables(record, tmp_path):
    jets = read_jets(pipeline.shards("numerator", tmp_path, record.url), "sim")
    expected = {
        "m": 20,
        "M": 12,
        "w": 0.2,
        "ln_rho": np.log(1e-4),
        "tau21": 0.5,
        "pT": 200,
        "y": 0.5,
        "phi": 1,
    }
    assert {name: values.item() for name, values in jets.items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fault", "value", "cause"), [("body", b"other", "hash"), ("missing_bytes", 9, "cut off")]
)
def test_a_bad_download_leaves_nothing(record, tmp_path, fault, value, cause):
    setattr(record, fault, value)
    with pytest.raises(InputError, match=cause):
        pipeline.shards("numerator", tmp_path, record.url)
    assert not list(tmp_path.iterdir())


def test_local_shards_are_all_read_and_checked(tmp_path):
    (tmp_path / "zenodo").mkdir()
    for name in (
        "Herwig_Zjet_pTZ-200GeV_3",
        "Herwig_Zjet_pTZ-200GeV_7",
        "Pythia21_Zjet_pTZ-200GeV_1",
    ):
        (path := tmp_path / "zenodo" / f"{name}.npz").write_bytes(packed(SHARD))
    assert [len(sample["m"]) for sample in read_samples("zenodo", tmp_path)] == [2, 1]
    for content, cause in (
        (packed({"sim_jets": 0}), "lacks the key.*sim_mults"),
        (packed(SHARD)[:99], "cannot read"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_samples("zenodo", tmp_path)


def test_substructure_of_two_prongs_and_a_soft_particle():
    def particle(pt, phi):
        return {"px": pt * np.cos(phi), "py": pt * np.sin(phi), "pz": 0.0, "E": pt}

    prongs = [particle(100.0, 0), particle(100.0, 0.1)]
    found = substructure([prongs, [*prongs, particle(1.0, 0.35)]])
    assert found["gen_mults"].tolist() == [2, 3]
    assert found["gen_sdms"] == pytest.approx([200 * np.sin(0.05)] * 2, rel=1e-4)
    assert (found["gen_widths"][0], found["gen_tau2s"][0]) == pytest.approx(
        (0.05 / 0.4, 0), abs=1e-4
    )


def test_the_simulation_makes_jets_like_the_committed_ones():
    committed = np.load(Path(__file__).parents[4] / "data/jets/denominator.npz")
    fresh = simulate("denominator", 150)
    for key in ("gen_jets", "gen_mults", "gen_widths"):
        error = committed[key].std(axis=0) / np.sqrt(150)
        assert np.all(np.abs(fresh[key].mean(axis=0) - committed[key].mean(axis=0)) < 4 * error)
