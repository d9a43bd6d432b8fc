import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_package_holds_no_link_which_windows_would_turn_into_text():
    assert [path for path in (ROOT / "lrbench").rglob("*") if path.is_symlink()] == []


def test_a_built_package_has_the_default_params_and_the_jets(tmp_path):
    for name in ("setup.py", "pyproject.toml", "params.yaml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("lrbench", "data/jets"):
        shutil.copytree(ROOT / name, tmp_path / name)
    build = [sys.executable, "setup.py", "--quiet", "build_py", "--build-lib", "built"]
    subprocess.run(build, cwd=tmp_path, check=True)
    program = "from lrbench.studies import params as p; print(p.DEFAULTS, p.read_params().paper)"
    program += "; import lrbench; lrbench.get_task('tilted-local')"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path / "built")
    assert printed.decode().startswith(str(tmp_path / "built"))
