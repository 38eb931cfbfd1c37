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

from covercube.plugins.python.fingerprint import hash_function
from covercube.plugins.python.syntax import function_text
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
    return hash_function(function).fingerprint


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
    describe_code = "covercube.plugins.python.fingerprint._ContentDescriber._describe_code"
    monkeypatch.setattr(describe_code, lambda describer, code: function_text(code) or 1 / 0)
    first = tree_hash(from_file(source.replace("NUMBER", "3")))
    assert first == tree_hash(from_file("# A comment.\n" + source.replace("NUMBER", "3")))
    assert first != tree_hash(from_file(source.replace("NUMBER", "4")))


# The fingerprint and the content hash of each source with NUMBER = 3. Stored folders depend on them: never change one.
STORED_HASHES = {
    "plain": ("8a0e09e6389550b2", "8a0e09e6389550b2"),
    "default": ("d362cd33f8460e55", "d362cd33f8460e55"),
    "lambdas": ("f1a2ba5db9b99acd", "f1a2ba5db9b99acd"),
    "constant lambda": ("6623f585ec64a976", "6623f585ec64a976"),
    "branching lambda": ("34c38d9289b43e84", "34c38d9289b43e84"),
    "closure": ("c959f535171a5e1c", "c959f535171a5e1c"),
    "text": ("37414956484cdc87", "37414956484cdc87"),
    "decorated": ("b7f3f294b9c2771a", "b7f3f294b9c2771a"),
    "future": ("d654ab07f7a37d89", "d654ab07f7a37d89"),
    "class": ("508a067be1640b53", "508a067be1640b53"),
    "dataclass": ("3e788299f8eb8d83", "3e788299f8eb8d83"),
    "named tuple": ("d53376b2d4c3dfa7", "d53376b2d4c3dfa7"),
    "enum": ("f76db933b53e8932", "f76db933b53e8932"),
    "path": ("7b1652a6abc60d4e", "b9b6b016b9319729"),
    "computed": ("556aacfdd8096d95", "dbc5504693d64136"),
    "table": ("0e68dee7a7df7909", "cc027ba4f793d8b8"),
    "import": ("204751f80899e0f1", "204751f80899e0f1"),
}


@pytest.mark.parametrize("name", STORED_HASHES)
def test_hashes_are_those_that_stored_folders_have(name):
    write_helpers()
    hashed = hash_function(from_file(SOURCES[name].replace("NUMBER", "3")))
    assert (hashed.fingerprint, hashed.content_hash) == STORED_HASHES[name]


def test_hashes_do_not_depend_on_where_covercube_defines_its_public_names():
    names = (
        "Answer, ConfidenceSet, InputError, Model, RunError, Sample, Study, audit, available, check, density, infer, "
        "new, norming_constant, open, recondition, replay, report, reproduce, run, show, status, to_frame, vectorised, "
        "verify"
    )
    hashed = hash_function(from_file(f"from covercube import {names}\ndef own(sample):\n    return {names}\n"))
    assert hashed.fingerprint == hashed.content_hash == "19a70ec5eda17982"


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
    assert hash_function(old).fingerprint != hash_function(new).fingerprint


def test_function_without_source_is_known_by_its_bytecode():
    first, again, other = (hash_function(eval(f"lambda sample: {number}", {})).fingerprint for number in (3, 3, 4))
    assert first == again != other


# With stand-ins for NumPy and for guessing encodings, another Python needs no packages.
ELSEWHERE = """
import json, os, sys, types
sys.modules["numpy"] = types.SimpleNamespace(vectorize=type("vectorize", (), {}))
sys.modules["covercube.plugins.python.pickling"] = types.SimpleNamespace(GENERATORS=())
import covercube.datafiles.text
covercube.datafiles.text.decode = bytes.decode
from covercube.plugins.python.fingerprint import hash_function
hashes = {}
for name in sys.argv[1:]:
    names = {"__name__": "__main__", "__file__": os.path.abspath(name)}
    exec(compile(open(name, encoding="utf-8").read(), names["__file__"], "exec"), names)
    hashes[name] = hash_function(names["own"]).fingerprint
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
