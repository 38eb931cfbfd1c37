"""A function's fingerprint follows its code, and not the version of Python."""

import ast
import importlib
import json
import linecache
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from covercube.plugins.fingerprint import trace
from covercube.plugins.syntax import function_text
from support import ROOT

# Each has a function `own` whose result depends on NUMBER.
SOURCES = {
    "plain": "import math\ndef own(sample, *, k=2):\n    '''Text.'''\n    return [math.exp(x) for x in (k, NUMBER)]\n",
    "default": "def own(sample, k=NUMBER):\n    return k\n",
    "lambdas": "other, own = lambda sample: 1 + sample, lambda sample: (lambda: NUMBER + sample)()\n",
    "constant lambda": "first = lambda: 1; own = lambda sample: NUMBER\n",
    "branching lambda": "own = lambda sample: sample and 1 if sample else NUMBER\n",
    "closure": "def make(k):\n    def own(sample):\n        return k\n    return own\nown = make(NUMBER)\n",
    "text": "def own(sample):\n    return f'{sample!r:>{NUMBER}} a' 'b' f'{sample:.{2}f}é'\n",
    "decorated": "import functools\n@functools.cache\ndef p():\n    return NUMBER\ndef own(sample):\n    return p()\n",
    "future": "from __future__ import annotations\ndef own(s):\n    def f(x: int): return NUMBER\n    return f(s)\n",
    "class": "class Method:\n    def __call__(self, sample):\n        return NUMBER\nown = Method()\n",
    "dataclass": (
        "from dataclasses import dataclass, field\n@dataclass(frozen=True, order=True)\nclass Options:\n"
        "    k: list = field(default_factory=lambda: [NUMBER])\ndef own(sample):\n    return Options().k\n"
    ),
    "named tuple": (
        "from typing import NamedTuple\nclass Pair(NamedTuple):\n    k: float = NUMBER\n"
        "def own(sample):\n    return Pair().k\n"
    ),
    "enum": "import enum\nclass Side(enum.Enum):\n    LOW = NUMBER\ndef own(sample):\n    return Side.LOW.value\n",
    "path": "from pathlib import Path\nFILE = Path('NUMBER')\ndef own(sample):\n    return Path(FILE).name\n",
    "computed": "import math\nA = NUMBER\nB = math.exp(A)\ndef own(sample):\n    return B\n",
    "table": "def f():\n    return NUMBER\nBY_NAME = {'f': f}\ndef own(sample):\n    return BY_NAME['f']()\n",
    "import": "def own(sample):\n    import helper_NUMBER\n    return helper_NUMBER.p()\n",
}


def tree_hash(function):
    return trace(function).fingerprint


def from_file(source, name="mine.py"):
    Path(name).write_text(source, "utf-8")
    names = {"__name__": "__main__", "__file__": os.path.abspath(name)}
    exec(compile(source, names["__file__"], "exec"), names)
    return names["own"]


def write_helpers():
    for number in (3, 4):
        Path(f"helper_{number}.py").write_text(f"def p():\n    return {number}\n")
    importlib.invalidate_caches()


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_tree_hash_sees_a_changed_number_and_uses_no_bytecode(source, monkeypatch):
    write_helpers()
    monkeypatch.setattr("covercube.plugins.fingerprint._Walk._code", lambda walk, code: function_text(code) or 1 / 0)
    first = tree_hash(from_file(source.replace("NUMBER", "3")))
    assert first == tree_hash(from_file("# A comment.\n" + source.replace("NUMBER", "3")))
    assert first != tree_hash(from_file(source.replace("NUMBER", "4")))


def test_notebook_cell_has_the_tree_hash_of_a_file(monkeypatch):
    """IPython keeps a cell in linecache, and compiles it a statement at a time."""
    source = "import math\ndef own(sample):\n    return math.exp(sample)\n"
    monkeypatch.setitem(linecache.cache, "<cell-1>", (len(source), None, source.splitlines(True), "<cell-1>"))
    names = {"__name__": "__main__"}
    for statement in ast.parse(source).body:
        exec(compile(ast.Module([statement], []), "<cell-1>", "exec"), names)
    assert tree_hash(names["own"]) == tree_hash(from_file(source))


def test_file_that_was_edited_after_its_import_does_not_stand_for_the_function():
    old = from_file("def own(sample):\n    return 3\n")
    new = from_file("def own(sample):\n    return 4\n")
    assert trace(old).fingerprint != trace(new).fingerprint


def test_function_without_source_is_known_by_its_bytecode():
    first, again, other = (trace(eval(f"lambda sample: {number}", {})).fingerprint for number in (3, 3, 4))
    assert first == again != other


# With stand-ins for NumPy and for guessing encodings, another Python needs no packages.
ELSEWHERE = """
import json, os, sys, types
sys.modules["numpy"] = types.SimpleNamespace(vectorize=type("vectorize", (), {}))
sys.modules["covercube.plugins.pickling"] = types.SimpleNamespace(GENERATORS=())
import covercube.datafiles.text
covercube.datafiles.text.decode = bytes.decode
from covercube.plugins.fingerprint import trace
hashes = {}
for name in sys.argv[1:]:
    names = {"__name__": "__main__", "__file__": os.path.abspath(name)}
    exec(compile(open(name, encoding="utf-8").read(), names["__file__"], "exec"), names)
    hashes[name] = trace(names["own"]).fingerprint
print(json.dumps(hashes))
"""


def other_pythons():
    """On PATH, or kept by pyenv."""
    names = [f"python3.{minor}" for minor in range(11, 20) if minor != sys.version_info.minor]
    found = [path for name in names for path in Path.home().glob(f".pyenv/versions/*/bin/{name}")]
    found += filter(None, map(shutil.which, names))
    return [path for path in found if not subprocess.run([path, "-V"], capture_output=True, check=False).returncode]


@pytest.mark.service
def test_other_versions_of_python_give_the_same_tree_hashes():
    if not (pythons := other_pythons()):
        pytest.skip("needs a second version of Python")
    write_helpers()
    here = {
        f"{name}.py": tree_hash(from_file(source.replace("NUMBER", "3"), f"{name}.py"))
        for name, source in SOURCES.items()
    }
    for python in pythons:
        environment = os.environ | {"PYTHONPATH": str(ROOT / "pipeline")}
        assert json.loads(subprocess.check_output([python, "-P", "-c", ELSEWHERE, *here], env=environment)) == here, (
            python
        )
