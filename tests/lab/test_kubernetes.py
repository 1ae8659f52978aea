"""The fleet's manifests on a real API server, by the commands of docs/deployment.md."""

import base64
import json
import shutil

import pytest
import pytest_asyncio

from gateway.mapping.loader import load_site
from gateway.service.catalogue import CATALOGUE
from tests.lab.cluster import HOST_PACKAGES, VERSION, running_cluster
from tests.lab.manual import command, commands
from tests.rig.machine import ROOT, until

pytestmark = [pytest.mark.debian(*HOST_PACKAGES), pytest.mark.asyncio(loop_scope="module")]

HEADING = "A fleet on k3s"
SITE = "north-field"
NODE = {"apiVersion": "v1", "kind": "Node", "metadata": {"name": "edge-1"}}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def cluster(tmp_path_factory):
    async with running_cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


class SiteCopy:
    """The manifests, copied for another site as their comments say."""

    def __init__(self, folder, name):
        self.name = name
        self._top = shutil.copytree(ROOT / "deploy" / "kubernetes", folder / "kubernetes")
        self._folder = shutil.copytree(self._top / "sites" / SITE, self._top / "sites" / name)
        for path in self._folder.iterdir():
            path.write_text(path.read_text().replace(SITE, name))
        self.apply = command(HEADING, " apply ").replace(f"deploy/kubernetes/sites/{SITE}", str(self._folder))

    def read(self, name):
        return (self._folder / name).read_text()

    def change(self, name, old, new):
        assert old in self.read(name)
        (self._folder / name).write_text(self.read(name).replace(old, new))


async def outcome_of(cluster, namespace):
    """The pod that the controllers made, or the words with which the API server refused it."""

    async def outcome():
        conditions = [
            condition
            for replica_set in await cluster.get(namespace, "replicasets")
            for condition in replica_set["status"].get("conditions", ())
        ]
        refusals = [each["message"] for each in conditions if "PodSecurity" in each["message"]]
        return await cluster.get(namespace, "pods") or refusals

    [found] = await until(outcome, 180)
    return found


async def test_the_pages_commands_give_a_pod_with_all_that_it_needs(cluster, tmp_path, monkeypatch, record_property):
    await cluster.run("kubectl create --filename -", json.dumps(NODE))
    for line in commands(HEADING):
        output = await cluster.run(line.replace("NODE", NODE["metadata"]["name"]), stdin="a long password\n")
        assert "Warning" not in output

    pod = await outcome_of(cluster, SITE)
    assert isinstance(pod, dict), pod
    [node], [claim], [service], [secret] = [
        await cluster.get(SITE, kind) for kind in ("nodes", "persistentvolumeclaims", "services", "secrets")
    ]
    spec, volumes = pod["spec"], {volume["name"]: volume for volume in pod["spec"]["volumes"]}
    assert spec["nodeSelector"].items() <= node["metadata"]["labels"].items()
    assert service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
    assert volumes["journal"]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert spec["containers"][0]["envFrom"][0]["secretRef"]["name"] == secret["metadata"]["name"]
    # Without a toleration of the pod's own, the API server adds one that ends after five minutes.
    assert [each.get("tolerationSeconds") for each in spec["tolerations"]] == [None, None]

    files = {each["metadata"]["name"]: each["data"] for each in await cluster.get(SITE, "configmaps")}
    (site := tmp_path / "site.yaml").write_text(files[volumes["site"]["configMap"]["name"]]["site.yaml"])
    for name, value in secret["data"].items():
        monkeypatch.setenv(name, base64.b64decode(value).decode())
    assert load_site(site, CATALOGUE).name == SITE
    record_property("Kubernetes", VERSION)


async def test_a_site_on_terminal_servers_meets_the_strictest_level_and_a_new_site_file_replaces_its_pod(
    cluster, tmp_path
):
    site = SiteCopy(tmp_path, "terminal-servers")
    site.change("cable.yaml", site.read("cable.yaml").partition("below this comment.\n")[2], "")
    site.change("namespace.yaml", ": privileged", ": restricted")
    assert "Warning" not in await cluster.run(site.apply)
    first = await outcome_of(cluster, site.name)
    assert isinstance(first, dict), first

    site.change("site.yaml", "address: 1", "address: 2")
    await cluster.run(site.apply)

    async def is_replaced():
        pods = await cluster.get(site.name, "pods")
        assert len(pods) <= 1, "a line must never have two masters"
        return pods and pods[0]["spec"]["volumes"] != first["spec"]["volumes"]

    await until(is_replaced, 180)


async def test_the_pod_with_a_cable_is_refused_in_a_namespace_that_does_not_allow_it(cluster, tmp_path):
    site = SiteCopy(tmp_path, "unlabelled")
    site.change("namespace.yaml", "pod-security.kubernetes.io/enforce", "other")
    await cluster.run(site.apply)
    assert 'violates PodSecurity "restricted:latest": privileged' in await outcome_of(cluster, site.name)


@pytest.mark.parametrize(
    ("old", "new", "refusal"),
    [
        ("readOnlyRootFilesystem", "readOnlyRootFileSystem", "unknown field"),
        ("- {name: journal, mountPath", "- {name: jurnal, mountPath", 'Not found: "jurnal"'),
    ],
)
async def test_a_broken_manifest_is_refused(cluster, tmp_path, old, new, refusal):
    site = SiteCopy(tmp_path, "broken")
    site.change("../../base/gateway.yaml", old, new)
    status, output = await cluster.attempt(site.apply)
    assert status == 1
    assert refusal in output
    assert await cluster.get(site.name, "deployments") == []


async def test_the_servers_have_contacted_only_each_other(cluster):
    assert cluster.contacted() == {("127.0.0.1", cluster.etcd_port), ("127.0.0.1", cluster.api_port)}
