"""A remote scheduler, TLS, S3, the Compose file and SLURM."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import covercube as cc
from services import answers, free_port, kill, need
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

LOOPBACK = {"127.0.0.1", "::ffff:127.0.0.1", "127.0.1.1", "::1"}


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


class Compose:
    """The services of docker-compose.yml as plain processes, with loopback for their hosts and free ports."""

    def __init__(self, processes, monkeypatch):
        need("docker-compose", "weed")
        self.processes, self.ports = processes, {port: free_port() for port in ("8333", "9333", "8786")}
        command = ["docker-compose", "--file", ROOT / "docker-compose.yml", "config", "--format", "json"]
        self.services = json.loads(
            subprocess.check_output(command, env=os.environ | {"COVERCUBE_S3_SECRET": os.urandom(8).hex()})
        )["services"]
        for key in [key for key in os.environ if key.startswith("AWS_")]:
            monkeypatch.delenv(key)
        for key, value in self.services["study"]["environment"].items():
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
        self._more["worker"] = ["--host=127.0.0.1"]
        self.ports["9333"] = next(
            port
            for port in range(20_000 + os.getpid() % 2000, 22_700)
            if not answers(port) and not answers(port + 10_000)
        )

    def _local(self, text):
        text = re.sub(r"\b(s3|scheduler)(?=:\d)|(?<=-ip=)s3|0\.0\.0\.0", "127.0.0.1", text).replace("/data", ".")
        return re.sub("|".join(self.ports), lambda match: str(self.ports[match[0]]), text)

    def start(self, service, name=None, **environment):
        words = [*(self.services[service].get("entrypoint") or []), *self.services[service]["command"]]
        return self.processes.start(
            name or service, [*map(self._local, words), *self._more.get(service, [])], **environment
        )

    def start_s3(self):
        process = self.start("s3")
        wait_until(lambda: answers(self.ports["8333"]))
        assert self.start("bucket").wait(90) == 0
        return process


def from_s3(url):
    import zarr
    from obstore.store import S3Store

    store = S3Store.from_url(f"{url}/replications.zarr", client_options={"allow_http": True})
    return xr.open_zarr(zarr.storage.ObjectStore(store, read_only=True)).load().sortby("ci_method")


@pytest.mark.service
def test_compose_services_give_the_arrays_of_a_local_run(processes, monkeypatch, tmp_path):
    compose = Compose(processes, monkeypatch)
    assert all(service["user"] == "1000:1000" for service in compose.services.values())
    assert {port["host_ip"] for service in compose.services.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }
    compose.start("scheduler")
    for name in ("one", "two"):
        compose.start("worker", name, COVERCUBE_CACHE=str(tmp_path / f"cache-{name}"))
    compose.start_s3()
    assert processes.listening() <= LOOPBACK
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


@pytest.fixture
def slurm(processes, monkeypatch, tmp_path):
    """One node, whose daemons and keys belong to this test."""
    need("slurmctld", "slurmd", "munged")
    if os.geteuid():
        pytest.skip("SLURM's daemons need root")
    host, key = socket.gethostname().partition(".")[0], tmp_path / "munge.key"
    if socket.gethostbyname(socket.gethostname()) not in LOOPBACK:
        pytest.skip("SLURM would listen on this host's public address")
    key.write_bytes(os.urandom(128))
    key.chmod(0o600)
    Path("slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={host}(127.0.0.1)
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        AuthInfo=socket={tmp_path}/munge
        SlurmUser=root
        StateSaveLocation={tmp_path}/state
        SlurmdSpoolDir={tmp_path}/spool
        SlurmctldPidFile={tmp_path}/slurmctld.pid
        SlurmdPidFile={tmp_path}/slurmd.pid
        ProctrackType=proctrack/linuxproc
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU
        SlurmdParameters=config_overrides
        NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
        PartitionName=main Nodes=ALL Default=YES
    """)
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    files = [f"--{name}-file={tmp_path}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    processes.start("munged", ["munged", "--foreground", "--force", f"--socket={tmp_path}/munge", *files])
    wait_until(Path("munge").exists)
    for daemon in ("slurmctld", "slurmd"):
        processes.start(daemon, [daemon, "-D"])
    wait_until(lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True, check=False).stdout, 60)
    assert processes.listening() <= LOOPBACK
    yield
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]).strip(), 60)


@pytest.mark.service
def test_slurm_jobs_give_the_arrays_of_a_local_run(slurm, run):
    Path("study.toml").write_text(small_study(replications=100_000).to_toml())
    options = [
        "--slurm-option",
        "queue=main",
        "--slurm-option",
        "interface=lo",
        "--slurm-option",
        f"python={sys.executable}",
    ]
    result = covercube("run", "study.toml", "--out", "slurm", "--slurm", 2, *options)
    assert result.returncode == 0, result.stderr
    run("study.toml", "local")
    assert_same_results("slurm", "local")
