import subprocess
import sys
from zipfile import ZipFile

from prefdiff_spark._engines.tiled.kernels import sparse


def test_kernels_compile_from_a_zip_with_no_writable_home(tmp_path):
    with ZipFile(tmp_path / "shipped.zip", "w") as archive:
        archive.write(sparse.__file__, "sparse.py")
        archive.writestr("twice.py", "import sparse\n@sparse.kernel\ndef of(x): return 2 * x\n")
    (tmp_path / "home").touch()  # not even root can make a folder in a file
    done = subprocess.run(
        [sys.executable, "-c", "import twice; print(twice.of(21))"],
        env={"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path / "shipped.zip")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout == "42\n", done.stderr
