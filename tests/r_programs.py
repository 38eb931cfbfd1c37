"""R as an oracle."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest


def run_r(script):
    """What the script writes to result.json. It sorts labels as in an English locale."""
    if not shutil.which("Rscript"):
        pytest.skip("needs R, with jsonlite and sandwich")
    prelude = (
        'icuSetCollate(locale = "en_US")\nsave <- function(x) jsonlite::write_json(x, "result.json", digits = NA)\n'
    )
    Path("oracle.R").write_text(prelude + script, "utf-8")
    done = subprocess.run(
        ["Rscript", "oracle.R"], capture_output=True, text=True, env=os.environ | {"LC_ALL": "C.UTF-8"}
    )
    assert done.returncode == 0, done.stderr
    return json.loads(Path("result.json").read_text("utf-8"))
