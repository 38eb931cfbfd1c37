"""What holds the source together: one name for one thing, and capabilities that mypy checks."""

import ast
import subprocess
import sys
from collections import Counter

import pytest

from support import ROOT

METHOD = """
from covercube.methods.base import Method
from covercube.methods.capabilities import {need}
from covercube.methods.{module} import {functions}

Method("name", "summary", {need}, {functions})
"""


def test_no_class_name_is_defined_twice():
    files = [path for folder in ("pipeline", "storage") for path in (ROOT / folder).rglob("*.py")]
    classes = (node for path in files for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name for node in classes)
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []


@pytest.mark.slow
def test_mypy_refuses_a_method_that_asks_for_more_than_its_need(tmp_path):
    cases = {
        "fitting": ("THIRD_ORDER", "barndorff_nielsen", "answer"),
        "lacks_q": ("LIKELIHOOD", "barndorff_nielsen", "answer"),
        "lacks_instruments": ("LEAST_SQUARES", "anderson_rubin", "answer, solve"),
    }
    for name, (need, module, functions) in cases.items():
        (tmp_path / f"{name}.py").write_text(METHOD.format(need=need, module=module, functions=functions))
    files = [tmp_path / f"{name}.py" for name in cases]
    found = subprocess.run([sys.executable, "-m", "mypy", *files], cwd=ROOT, capture_output=True, text=True).stdout
    assert [name for name in cases if f"{name}.py" in found] == ["lacks_q", "lacks_instruments"], found
