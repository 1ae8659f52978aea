"""Kubernetes' own API server and controllers, with no kubelet: pods are admitted, and never run.

All run in a network namespace of their own, which has only a loopback. strace notes each address that they turn to.
"""

import asyncio
import json
import os
import re
import secrets
import signal
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

from tests.lab.debian import cached, run
from tests.rig.machine import ROOT, free_port, tool, until

HOST_PACKAGES = ("iproute2", "openssl", "strace")
VERSION = "1.34.3"
CONDA_PACKAGES = (f"kubernetes-server={VERSION}", f"kubernetes-client={VERSION}", "etcd")

# A hardened cluster: a namespace that asks for nothing else takes only pods of the strictest level.
POD_SECURITY = {
    "apiVersion": "pod-security.admission.config.k8s.io/v1",
    "kind": "PodSecurityConfiguration",
    "defaults": {"enforce": "restricted", "warn": "restricted"},
}
ADMISSION = {
    "apiVersion": "apiserver.config.k8s.io/v1",
    "kind": "AdmissionConfiguration",
    "plugins": [{"name": "PodSecurity", "configuration": POD_SECURITY}],
}


class Cluster:
    def __init__(self, folder, programs, namespace_holder):
        self.etcd_port, self.peer_port, self.api_port = free_port(), free_port(), free_port()
        self._folder = folder
        self._enter = "nsenter", "--net", f"--target={namespace_holder}"
        self._processes = []
        self._environment = {
            "PATH": f"{programs}:{Path(sys.executable).parent}:/usr/bin:/bin",
            "HOME": str(folder),
            "KUBECONFIG": str(folder / "kubeconfig"),
        }

    async def start(self):
        folder, etcd, peer = self._folder, f"http://127.0.0.1:{self.etcd_port}", f"http://127.0.0.1:{self.peer_port}"
        token, key = secrets.token_hex(), folder / "accounts.key"
        (folder / "tokens.csv").write_text(f"{token},lab,lab,system:masters\n")
        (folder / "admission.json").write_text(json.dumps(ADMISSION))
        run("openssl", "genrsa", "-out", key, "2048")
        await self._start(
            *("etcd", f"--data-dir={folder}/etcd", f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}"),
            *(
                f"--listen-peer-urls={peer}",
                f"--initial-advertise-peer-urls={peer}",
                f"--initial-cluster=default={peer}",
            ),
        )
        await self._start(
            *("kube-apiserver", f"--etcd-servers={etcd}", f"--cert-dir={folder}", f"--secure-port={self.api_port}"),
            *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"),
            *(f"--token-auth-file={folder}/tokens.csv", "--authorization-mode=RBAC", "--allow-privileged"),
            *(f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"),
            *("--service-account-issuer=lab", "--service-cluster-ip-range=10.43.0.0/16"),
            f"--admission-control-config-file={folder}/admission.json",
        )
        await self.run(
            f"kubectl config set-cluster lab --server https://127.0.0.1:{self.api_port}"
            f" --certificate-authority {folder}/apiserver.crt; kubectl config set-credentials lab --token {token};"
            " kubectl config set-context lab --cluster lab --user lab; kubectl config use-context lab"
        )
        await until(self._is_ready, 300, f"the API server, whose log is in {folder}")
        await self._start(
            *(
                "kube-controller-manager",
                f"--kubeconfig={folder}/kubeconfig",
                "--secure-port=0",
                "--leader-elect=false",
            ),
            "--controllers=deployment,replicaset,serviceaccount",
        )

    async def stop(self):
        for process in self._processes:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)  # strace, and the program under it
            await process.wait()

    async def attempt(self, script, stdin=""):
        """Runs shell commands in the checkout. Returns the status, and both outputs as one text."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = await asyncio.create_subprocess_exec(
            *self._enter, "sh", "-ec", script, cwd=ROOT, env=self._environment, start_new_session=True, **pipes
        )
        output, _ = await process.communicate(stdin.encode())
        return process.returncode, output.decode()

    async def run(self, script, stdin=""):
        status, output = await self.attempt(script, stdin)
        assert status == 0, f"`{script}` ended with status {status}:\n{output}"
        return output

    async def get(self, namespace, kind):
        return json.loads(await self.run(f"kubectl --namespace {namespace} get {kind} --output json"))["items"]

    def contacted(self):
        """Each (address, port) to which a server has tried to connect or send."""
        calls = "".join(path.read_text() for path in self._folder.glob("*.calls"))
        return {(address, int(port)) for port, address in re.findall(r'_port=htons\((\d+)\)[^"]*"([^"]+)"', calls)}

    async def _is_ready(self):
        assert all(process.returncode is None for process in self._processes), f"see the logs in {self._folder}"
        await asyncio.sleep(1)
        return await self.attempt("kubectl get --raw /readyz") == (0, "ok")

    async def _start(self, program, *options):
        traced = "strace", "--follow-forks", "--seccomp-bpf", "--trace=connect,sendto,sendmsg", "--signal=none"
        command = *self._enter, *traced, f"--output={self._folder}/{program}.calls", program, *options
        with (self._folder / f"{program}.log").open("w") as log:
            setting = {"env": self._environment, "stdout": log, "stderr": log, "start_new_session": True}
            self._processes.append(await asyncio.create_subprocess_exec(*command, **setting))


@asynccontextmanager
async def running_cluster(folder):
    programs = cached("kubernetes", CONDA_PACKAGES, _install) / "bin"
    hold = "unshare", "--net", "sh", "-ec", f"{tool('ip')} link set lo up; echo ready; exec cat"
    with subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n", "the lab must run as root, to make a network namespace"
        cluster = Cluster(folder, programs, holder.pid)
        try:
            await cluster.start()
            yield cluster
        finally:
            await cluster.stop()


def _install(folder):
    folder.rmdir()  # micromamba makes it
    channel = "--override-channels", "--channel=conda-forge"
    run(tool("micromamba"), "create", "--yes", "--quiet", f"--prefix={folder}", *channel, *CONDA_PACKAGES)
