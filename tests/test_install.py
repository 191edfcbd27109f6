import shutil
import subprocess
import sys
from pathlib import Path

import statsmodels_frm


def test_a_clone_that_was_never_built_says_what_to_do(tmp_path):
    shutil.copytree(
        Path(statsmodels_frm.__file__).parent,
        tmp_path / "statsmodels_frm",
        ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__"),
    )
    run = subprocess.run(
        [sys.executable, "-c", "import statsmodels_frm"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "no compiled kernel" in run.stderr
    assert "pip install -e ." in run.stderr
