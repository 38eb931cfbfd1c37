"""File systems that a test mounts for itself."""

import os
import subprocess

import pytest

from services import need


def need_mounts():
    need("unshare")
    if os.geteuid() or subprocess.run(["unshare", "--mount", "true"], check=False).returncode:
        pytest.skip("mounting needs root")
