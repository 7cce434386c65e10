"""The kernels as they reach a cluster: in a folder or a zip file, and in place of older ones."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from prefdiff_spark._engines.tiled import kernels

CALLER = """
from prefdiff_spark._engines.tiled.kernels.callee import factor
from prefdiff_spark._engines.tiled.kernels.jit import kernel
@kernel
def scaled(x): return factor() * x
"""
CALLEE = """
from prefdiff_spark._engines.tiled.kernels.jit import inline
@inline
def factor(): return {}
"""
PROGRAM = """
from prefdiff_spark._engines.tiled.kernels.caller import scaled
print(scaled(21), "cached" if scaled.stats.cache_hits else "compiled")
"""


def install(folder, factor, zipped):
    """The kernels alone, with two more files, of which one calls the other."""
    package = folder / "site/prefdiff_spark/_engines/tiled/kernels"
    source = Path(kernels.__file__).parent
    shutil.copytree(source, package, ignore=lambda *_: ["__pycache__"], dirs_exist_ok=True)
    for parent in package.parents[:3]:
        (parent / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(factor))
    site = folder / "site"
    return shutil.make_archive(str(site), "zip", site) if zipped else str(site)


def output(folder, site):
    done = subprocess.run(
        [sys.executable, "-B", "-c", PROGRAM],
        env={"HOME": str(folder / "home"), "PYTHONPATH": site},
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_kernels_compile_from_a_zip_with_no_writable_home(tmp_path):
    (tmp_path / "home").touch()  # not even root can make a folder in a file
    assert output(tmp_path, install(tmp_path, 2, zipped=True)) == "42 compiled"


@pytest.mark.parametrize("zipped", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_change_to_any_kernel_compiles_its_callers_again(tmp_path, zipped):
    site = install(tmp_path, 2, zipped)
    assert output(tmp_path, site) == "42 compiled"
    assert output(tmp_path, site) == "42 cached"
    assert output(tmp_path, install(tmp_path, 3, zipped)) == "63 compiled"
