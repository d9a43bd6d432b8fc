import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_package_holds_no_link_which_windows_would_turn_into_text():
    assert [path for path in (ROOT / "lrbench").rglob("*") if path.is_symlink()] == []


def test_the_wheel_is_pure_python_and_has_the_default_params_and_the_jets(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    shutil.unpack_archive(wheel, tmp_path / "built", "zip")
    program = "from lrbench.benchmark.studies import params as p"
    program += "; print(p.DEFAULTS, p.read_params().paper)"
    program += "; import lrbench; lrbench.get_task('tilted-local')"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path / "built")
    assert printed.decode().startswith(str(tmp_path / "built"))
