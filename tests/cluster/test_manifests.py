"""The manifests are valid, agree with each other and with the image, and hold commands that parse."""

import json
import re
import shlex
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import typer.main
import yaml

import distindex
from cluster.cpu_levels import by_kernel
from distindex.cli.app import app
from tests.conftest import REPO

MANIFESTS = {path.stem: yaml.safe_load(path.read_text()) for path in (REPO / "cluster/kuberay").iterdir()}
LAUNCHER = yaml.safe_load((REPO / "cluster/launcher.yaml").read_text())
DOCKERFILE = (REPO / "cluster/Dockerfile").read_text()


def mappings(node):
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from mappings(child)


def strict(schema):
    """The schema with unknown fields forbidden, which Kubernetes would drop without a word."""
    inner = {
        key: strict(schema[key]) for key in ("items", "additionalProperties") if type(schema.get(key)) is dict
    }
    if "properties" in schema:
        inner["properties"] = {name: strict(one) for name, one in schema["properties"].items()}
        inner.setdefault("additionalProperties", False)
    return schema | inner


@pytest.mark.parametrize("name", MANIFESTS)
def test_a_manifest_is_valid_and_would_not_be_with_a_misspelt_field(name, request):
    import kubernetes_validate

    def validate(manifest):
        if manifest["apiVersion"] != "ray.io/v1":
            return kubernetes_validate.validate(manifest, "1.33", strict=True)
        path = request.getfixturevalue("shared_data") / "kuberay" / f"{manifest['kind']}.schema.json"
        return jsonschema.Draft4Validator(strict(json.loads(path.read_text()))).validate(manifest)

    validate(MANIFESTS[name])
    misspelt = re.sub('"(runAsNonRoot|metadata)"(?!.*"runAsNonRoot")', r'"\1s"', json.dumps(MANIFESTS[name]))
    with pytest.raises(
        (jsonschema.ValidationError, kubernetes_validate.ValidationError), match=r"(Root|data)s"
    ):
        validate(json.loads(misspelt))


def test_the_launcher_config_is_valid():
    jsonschema.validate(LAUNCHER, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text()))
    assert LAUNCHER["head_node_type"] in LAUNCHER["available_node_types"]


def test_the_launcher_has_a_machine_image_for_every_node():
    from ray.autoscaler._private.aws.config import DEFAULT_AMI

    for node in LAUNCHER["available_node_types"].values():
        assert "ImageId" in node["node_config"] or LAUNCHER["provider"]["region"] in DEFAULT_AMI


def test_workers_do_not_get_the_account_that_may_patch_pods():
    head, worker = (MANIFESTS[name]["metadata"]["name"] for name in ("account", "worker-account"))
    assert head != worker
    assert MANIFESTS["worker-account"]["automountServiceAccountToken"] is False
    for spec in (MANIFESTS["cluster"]["spec"], MANIFESTS["build"]["spec"]["rayClusterSpec"]):
        groups = [spec["headGroupSpec"], *spec["workerGroupSpecs"]]
        assert [group["template"]["spec"]["serviceAccountName"] for group in groups] == [head, worker]


def test_every_pod_runs_the_image_as_its_own_user_with_no_literal_credentials():
    pods = [one for one in mappings(MANIFESTS) if "containers" in one]
    [user] = re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)
    assert len(pods) == 7
    for pod in pods:
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["runAsUser"] == int(user) > 0
        for container in pod["containers"]:
            assert container["image"] == LAUNCHER["docker"]["image"] == f"distindex:{distindex.__version__}"
            assert {one["name"] for one in container.get("env", ()) if "value" in one} <= {"RAY_AUTH_MODE"}


def test_clusters_ask_for_a_token_and_name_the_ray_of_the_image():
    [pinned] = re.findall(r"^ray==(\S+)", (REPO / "constraints.txt").read_text(), re.MULTILINE)
    for spec in (MANIFESTS["cluster"]["spec"], MANIFESTS["build"]["spec"]["rayClusterSpec"]):
        assert (spec["authOptions"]["mode"], spec["rayVersion"]) == ("token", pinned)
    assert LAUNCHER["auth_mode"] == "token"


def test_the_image_copies_only_what_exists():
    sources = [
        name for line in re.findall(r"^COPY (.*)", DOCKERFILE, re.MULTILINE) for name in line.split()[:-1]
    ]
    assert "jobs" in sources
    assert [name for name in sources if not (REPO / name).exists()] == []


def parse_job(words):
    """The options that a job's command line gives; an unknown or missing one raises."""
    python, script, *arguments = words
    assert python == "python"
    source = (REPO / script.removeprefix("/opt/distindex/")).read_text()
    command = typer.main.get_command(app).commands[re.search(r'app\(\["([\w-]+)"', source)[1]]
    return command.make_context(Path(script).name, arguments).params


def parse_ray(words):
    from ray.scripts.scripts import cli

    assert words[0] == "ray"
    command, words = cli, words[1:]
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    return command.make_context("ray", words).params


def scheduled_job(name):
    [container] = MANIFESTS[name]["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    return parse_job(parse_ray(container["command"] + container["args"])["entrypoint"][4:])


@pytest.mark.parametrize("name", ["nightly", "watch"])
def test_a_schedule_submits_to_the_cluster_and_forbids_overlap(name):
    nightly, cluster = MANIFESTS[name]["spec"], MANIFESTS["cluster"]
    [container] = nightly["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    submitted = parse_ray(container["command"] + container["args"])
    assert nightly["concurrencyPolicy"] == "Forbid"
    assert not submitted["no_wait"]
    assert submitted["address"] == f"http://{cluster['metadata']['name']}-head-svc:8265"
    [token] = [one["secretKeyRef"] for one in mappings(container) if "secretKeyRef" in one]
    assert token == {"name": cluster["spec"]["authOptions"]["secretName"], "key": "auth_token"}
    timeout, _, _, hours, *_ = submitted["entrypoint"]
    # The Ray job ends before its pod, and the pod before the next night, however late it started.
    deadline = nightly["jobTemplate"]["spec"]["activeDeadlineSeconds"]
    assert timeout == "timeout"
    assert 3600 * int(hours.removesuffix("h")) < deadline < 86_400 - nightly["startingDeadlineSeconds"]


def test_the_watch_follows_the_reindex_and_keeps_its_alerts():
    reindex, watch = scheduled_job("nightly"), scheduled_job("watch")
    assert reindex["report"].endswith(".json")
    assert watch["index"] == reindex["index"] != watch["state"]
    assert watch["output"].startswith("s3://")  # a job's log is gone with its cluster
    assert watch["alerts_ok"]
    first, second = (MANIFESTS[name] for name in ("nightly", "watch"))
    assert first["metadata"]["name"] != second["metadata"]["name"]
    assert int(first["spec"]["schedule"].split()[1]) < int(second["spec"]["schedule"].split()[1])


def test_the_other_commands_parse():
    assert parse_job(shlex.split(MANIFESTS["build"]["spec"]["entrypoint"]))["index"].endswith(".index")
    for role, is_head in (("head", True), ("worker", False)):
        _, start = (parse_ray(shlex.split(line)) for line in LAUNCHER[f"{role}_start_ray_commands"])
        assert start["head"] == is_head
    for group in [one for one in mappings(MANIFESTS) if "rayStartParams" in one]:
        parse_ray(["ray", "start", *(f"--{name}={value}" for name, value in group["rayStartParams"].items())])


@pytest.mark.parametrize(
    "page",
    ["docs/operations.md", "jobs/build_index.py", "jobs/reindex.py", "jobs/batch_knn.py", "jobs/watch.py"],
)
def test_the_submissions_in_the_manual_parse(page):
    lines = re.findall(r"^ *(ray job submit .*)", (REPO / page).read_text().replace("\\\n", ""), re.MULTILINE)
    assert lines
    for line in lines:
        assert parse_job(parse_ray(shlex.split(line))["entrypoint"])["index"]


@pytest.mark.parametrize(
    ("flags", "levels"),
    [
        ("sse2 avx", []),
        ("avx avx2 bmi1 bmi2 f16c fma abm movbe", ["avx2"]),
        ("avx avx2 bmi1 bmi2 f16c fma abm movbe avx_vnni", ["avx-vnni", "avx2"]),
        (
            "avx avx2 bmi1 bmi2 f16c fma abm movbe avx512f avx512bw avx512cd avx512dq avx512vl",
            ["avx512bw", "avx2"],
        ),
        (
            "avx avx2 bmi1 bmi2 f16c fma abm movbe avx512f avx512bw avx512cd avx512dq avx512vl avx512_vnni",
            ["avx512-vnni", "avx512bw", "avx2"],
        ),
    ],
)
def test_the_image_compiles_for_no_level_that_the_cpu_lacks(flags, levels, tmp_path):
    (tmp_path / "cpuinfo").write_text(f"processor\t: 0\nflags\t\t: {flags}\n")
    assert list(by_kernel(tmp_path / "cpuinfo")) == levels
