"""A remote scheduler, TLS, workers that are out of step, S3 and the Compose file."""

import json
import os
import re
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from importlib.metadata import version
from pathlib import Path

import pytest
import xarray as xr

import covercube as cc
from covercube.execution import tasks
from covercube.numerics.cache import cache_folder
from services import LOOPBACK, NETWORK, answers, assert_only_key_opens, free_port, kill, need
from support import (
    COVERCUBE,
    ROOT,
    assert_same_results,
    covercube,
    done_so_far,
    replications,
    small_study,
    wait_until,
)


@pytest.mark.slow
def test_remote_workers_over_tls_run_a_function_whose_file_they_lack(processes, tmp_path):
    need("openssl")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    subprocess.run(request.split(), check=True, capture_output=True)
    tls = {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(tmp_path / "cert.pem"),
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        tls |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{part}": str(tmp_path / f"{part.lower()}.pem")
            for part in ("KEY", "CERT")
        }
    processes.scheduler(port := free_port(), "--protocol=tls", **tls)
    processes.worker("worker", address := f"tls://127.0.0.1:{port}", **tls)
    Path("helpers.py").write_text("def draw(sample):\n    return sample.rng.random()\n")
    Path("mine.py").write_text("import helpers\ndef own(sample):\n    return helpers.draw(sample)\n")
    Path("study.toml").write_text(small_study().to_toml().replace('"wald"', '"mine.py:own"'))
    result = covercube("run", "study.toml", "--out", "remote", "--scheduler", address, env=os.environ | tls)
    assert result.returncode == 0, result.stderr
    assert covercube("run", "study.toml", "--out", "local").returncode == 0
    assert_same_results("remote", "local")
    assert cc.open("remote").marginal_failure_rate.max() == 0


@pytest.mark.slow
def test_scheduler_that_does_not_answer_is_refused(tmp_path):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(cc.InputError, match="does not answer"):
            cc.run(small_study(), scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("target", "value", "message"), [
    ("covercube.version.__version__", "0.0.1", "has covercube 0.0.1"),
    ("covercube_storage.lock.is_held", lambda *arguments: False, "cannot see this run's folder"),
])  # fmt: skip
def test_workers_that_are_out_of_step_are_refused(target, value, message, run, monkeypatch):
    import covercube.execution.runner  # noqa: F401  The client's side is imported before the worker's is changed.

    monkeypatch.setattr(target, value)
    with pytest.raises(cc.InputError, match=message):
        run(small_study(), "out")
    assert not Path("out", "study.toml").exists()


def test_late_worker_with_another_python_unpickles_nothing():
    setup = tasks.TaskSetup(cc.__version__, "lock", "token", b"not a pickle", python="3.2")
    with pytest.raises(cc.InputError, match=r"has Python 3\.\d+, and this run has Python 3\.2\."):
        tasks.perform(setup, print)


@pytest.fixture(scope="module")
def other_python(tmp_path_factory):
    """Another version of Python, with Dask and without covercube."""
    need("uv")
    wanted = f">=3.11,!={sys.version_info.major}.{sys.version_info.minor}.*"
    found = subprocess.run(["uv", "python", "find", "--system", "--no-project", wanted], capture_output=True, text=True)
    if found.returncode:
        pytest.skip("needs a second Python, which .ci/run installs")
    folder = tmp_path_factory.mktemp("other") / "env"
    subprocess.run(["uv", "venv", "--quiet", "--no-project", "--python", found.stdout.strip(), folder], check=True)
    packages = [f"{name}=={version(name)}" for name in ("dask", "distributed")]
    subprocess.run(["uv", "pip", "install", "--quiet", "--python", folder, *packages], check=True)
    return folder / "bin" / "python"


@pytest.mark.service
@pytest.mark.filterwarnings("ignore:Mismatched versions")
def test_worker_with_another_python_is_refused_and_survives(other_python, processes):
    """It joins the first run while that waits, and is there before the second."""
    processes.scheduler(port := free_port())
    address = f"tcp://127.0.0.1:{port}"
    client = processes.start("client", [*COVERCUBE, "run", "parabola", "--scheduler", address])
    wait_until(lambda: "no workers" in processes.log("client"))
    worker = processes.worker("worker", address, python=other_python)
    message = rf"the worker at \S+ has Python 3\.\d+, and this run has Python 3\.{sys.version_info.minor}\."
    assert client.wait(60) == 2 and re.search(message, processes.log("client")), processes.log("client")
    with pytest.raises(cc.InputError, match=message):
        cc.run(small_study(), "out", scheduler=address)
    assert worker.poll() is None


@pytest.mark.service
@pytest.mark.filterwarnings("ignore:Mismatched versions")
def test_scheduler_without_covercube_is_refused(other_python, processes):
    processes.scheduler(port := free_port(), python=other_python)
    with pytest.raises(cc.InputError, match=r"the scheduler at .* has no covercube"):
        cc.run(small_study(), "out", scheduler=f"tcp://127.0.0.1:{port}")


@pytest.mark.service
def test_compose_study_leaves_the_number_of_workers_alone():
    """`docker compose run` brings each service that it depends on to the scale in the file."""
    services = compose_services()
    needed, waiting = set(), ["study"]
    while waiting:
        needed.add(name := waiting.pop())
        waiting += services[name].get("depends_on", {})
    assert needed == {"study", "scheduler", "bucket", "s3", "tls"}


def compose_services():
    need("docker-compose")
    command = ["docker-compose", "--file", ROOT / "docker-compose.yml", "config", "--format", "json"]
    environment = os.environ | {"COVERCUBE_S3_SECRET": os.urandom(8).hex()}
    return json.loads(subprocess.check_output(command, env=environment))["services"]


class Compose:
    """The services of docker-compose.yml as plain processes, with free ports, and a loopback address as network."""

    def __init__(self, processes, monkeypatch):
        need("docker-compose", "weed")
        self.processes, self.ports = processes, {port: free_port() for port in ("8333", "9333", "8786")}
        self.services = compose_services()
        for key in [key for key in os.environ if key.startswith("AWS_")]:
            monkeypatch.delenv(key)
        self.keys = Path("keys").absolute()
        self.keys.mkdir()
        for key, value in self.services["study"]["environment"].items():
            if key.startswith("AWS_"):
                monkeypatch.setenv(key, self._local(value))
        # SeaweedFS puts each gRPC port 10,000 above its HTTP port unless it is told otherwise.
        self._more = {
            "s3": [
                f"-{part}={free_port()}"
                for part in (
                    "volume.port",
                    "filer.port",
                    "volume.port.grpc",
                    "filer.port.grpc",
                    "s3.port.grpc",
                )
            ]
        }
        # Without a host, a worker listens on every interface.
        self._more["worker"] = [f"--host={NETWORK}"]
        self.ports["9333"] = next(
            port
            for port in range(20_000 + os.getpid() % 2000, 22_700)
            if not answers(port) and not answers(port + 10_000)
        )
        assert self.start("tls").wait(60) == 0, processes.log("tls")

    def _local(self, text):
        text = re.sub(r"\b(s3|scheduler)(?=:\d)|(?<=-ip=)s3|0\.0\.0\.0", NETWORK, text).replace("/data", ".")
        text = re.sub(rf"\b({'|'.join(self.ports)})\b", lambda match: str(self.ports[match[0]]), text)
        return text.replace("/keys", str(self.keys))

    def start(self, service, name=None, **environment):
        words = [*(self.services[service].get("entrypoint") or []), *self.services[service]["command"]]
        environment |= {key: self._local(text) for key, text in self.services[service].get("environment", {}).items()}
        return self.processes.start(
            name or service, [*map(self._local, words), *self._more.get(service, [])], **environment
        )

    def start_s3(self):
        process = self.start("s3")
        wait_until(lambda: answers(self.ports["8333"], NETWORK))
        assert self.start("bucket").wait(90) == 0
        return process


def from_s3(url):
    import zarr
    from obstore.store import S3Store

    store = S3Store.from_url(f"{url}/replications.zarr", client_options={"allow_http": True})
    return xr.open_zarr(zarr.storage.ObjectStore(store, read_only=True)).load().sortby("ci_method")


def assert_network_is_closed(compose):
    """S3 wants the secret. Its gRPC port, the scheduler and the two workers want the key. Nothing else is there."""

    def on_network():
        return {address for address in compose.processes.listeners() if address[0] == NETWORK}

    (key,) = compose.keys.iterdir()
    before = key.read_bytes()
    assert compose.start("tls").wait(60) == 0 and key.read_bytes() == before and key.stat().st_mode & 0o077 == 0
    wait_until(lambda: len(on_network()) >= 5)
    others = on_network() - {(NETWORK, compose.ports["8333"])}
    assert len(others) == 4
    for address in others:
        assert_only_key_opens(address, key)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for method, path in [("GET", ""), ("GET", "results"), ("PUT", "results/file")]:
        with pytest.raises(urllib.error.HTTPError, match="403"):
            direct.open(urllib.request.Request(f"{os.environ['AWS_ENDPOINT_URL']}/{path}", method=method))


@pytest.mark.service
def test_compose_services_give_the_arrays_of_a_local_run(processes, monkeypatch):
    compose = Compose(processes, monkeypatch)
    assert all(service["user"] == "1000:1000" for service in compose.services.values())
    assert {port["host_ip"] for service in compose.services.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }
    compose.start("scheduler")
    for name in ("one", "two"):
        compose.start("worker", name, COVERCUBE_CACHE=str(cache_folder()))
    compose.start_s3()
    assert processes.listening() <= LOOPBACK
    assert_network_is_closed(compose)
    assert compose.start("study").wait(300) == 0, processes.log("study")
    xr.testing.assert_equal(cc.open("s3://results/parabola"), cc.run("parabola", "local"))
    xr.testing.assert_equal(from_s3("s3://results/parabola"), replications("local"))
    assert cc.verify("s3://results/parabola") == []
    with pytest.raises(cc.InputError, match="Check the bucket"):
        cc.run(small_study(), "s3://absent/study")


@pytest.mark.service
def test_s3_is_stopped_and_restarted(processes, monkeypatch):
    compose, url = Compose(processes, monkeypatch), "s3://results/study"
    store, study = (
        compose.start_s3(),
        ["run", "student_slope", "--replications", 200_000, "--block-size", 8192, "--workers", 1],
    )
    client = processes.start("client", [*COVERCUBE, *study, "--out", url])
    wait_until(lambda: done_so_far(url) > 0)
    kill(store)
    assert client.wait(200) == 1 and "Traceback" not in processes.log("client"), processes.log("client")
    compose.start_s3()
    for folder in (url, "local"):
        assert (result := covercube(*study, "--out", folder)).returncode == 0, result.stderr
    xr.testing.assert_equal(cc.open(url), cc.open("local"))
    xr.testing.assert_equal(from_s3(url), replications("local"))
