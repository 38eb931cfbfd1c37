"""A folder notices a NumPy that draws other numbers."""

import threading

import numpy as np

from covercube.results import draws
from covercube.results.stored import StoredStudy
from covercube_storage.folder import Folder
from support import small_study


def test_every_way_of_drawing_is_checked():
    methods = {name for name in dir(np.random.Generator) if not name.startswith("_")}
    # `shuffle` is what `permutation` calls, and the others give no variates.
    assert methods - draws.check_draws().keys() == {"bit_generator", "bytes", "shuffle", "spawn"}
    assert np.isfinite([value for sums in draws.check_draws().values() for value in sums]).all()


def edit_manifest(**changes):
    stored = StoredStudy.require(Folder("out"))
    vars(stored).update(changes)
    stored.save()


def test_warning_comes_once_before_a_folder_is_extended(run, capsys):
    run(small_study(), "out")
    rounded = {name: [value + 1e-10 for value in sums] for name, sums in draws.check_draws().items()}
    edit_manifest(check_draws=rounded | {"binomial": [0.0]})
    run(small_study(), "out")
    assert "Warning" not in capsys.readouterr().err
    for count in (400, 500):
        run(small_study(replications=count), "out")
        said = capsys.readouterr().err
        assert said.count("Warning") == 1 and said.index("from Generator.binomial than") < said.index("Computing")


def test_worker_that_draws_differently_is_noticed(run, capsys, monkeypatch):
    here = draws.check_draws()
    monkeypatch.setattr(
        draws, "check_draws", lambda: here if threading.current_thread() is threading.main_thread() else {"wald": [0.0]}
    )
    run(small_study(), "out", block_size=1)
    assert capsys.readouterr().err.count("a worker's NumPy draws other numbers from Generator.wald") == 1


def test_folder_without_check_draws_extends_and_gains_them(run, capsys):
    run(small_study(), "out")
    edit_manifest(check_draws={}, environments=["covercube 0.1, Python 3.11.0, numpy 2.0.1, scipy 1.16.0; x86_64"])
    assert run(small_study(replications=400), "out").attrs["replications"] == 400
    assert "NumPy 2.0.1 and has no check draws" in capsys.readouterr().err
    assert StoredStudy.require(Folder("out")).check_draws == draws.check_draws()
