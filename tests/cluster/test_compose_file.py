import json
import tomllib
from importlib.resources import files

import jsonschema
import pytest
import yaml

from .containers import read_compose, read_dockerfile


def test_the_file_follows_the_compose_specification(root):
    schema = json.loads((files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json").read_bytes())
    jsonschema.validate(yaml.safe_load((root / "docker-compose.yml").read_text()), schema)
    compose = read_compose(root, {"RAY_AUTH_TOKEN": "secret"})
    jsonschema.validate(compose, schema)
    compose["services"]["head"]["comand"] = []
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(compose, schema)


def test_nothing_is_published_or_runs_as_root_or_without_a_token(root):
    with pytest.raises(KeyError, match="RAY_AUTH_TOKEN"):
        read_compose(root, {})
    compose, image = read_compose(root, {"RAY_AUTH_TOKEN": "secret"}), read_dockerfile(root)
    for service in compose["services"].values():
        assert not {"ports", "network_mode"} & set(service)
        assert [compose["networks"][name]["internal"] for name in service["networks"]] == [True]
        assert int(service.get("user", image["USER"]).partition(":")[0]) > 0
        assert service["environment"]["RAY_AUTH_TOKEN"] == "secret"


def test_workers_scale_and_the_run_waits_for_them_and_writes_to_the_host(root):
    services = read_compose(root, {"RAY_AUTH_TOKEN": "secret", "GRIDFLOCK_WORKERS": "7"})["services"]
    assert services["worker"]["deploy"]["replicas"] == 7
    assert services["run"]["depends_on"]["worker"]["condition"] == "service_healthy"
    assert services["run"]["volumes"] == [f".:{read_dockerfile(root)['WORKDIR']}"]


def test_the_image_gets_every_file_that_the_install_reads(root):
    project = tomllib.loads((root / "pyproject.toml").read_text())
    needed = {"pyproject.toml", "constraints.txt", project["project"]["readme"], *project["project"]["license-files"]}
    needed |= set(project["tool"]["setuptools"]["package-dir"].values())
    assert {line[1:] for line in (root / ".dockerignore").read_text().splitlines() if line.startswith("!")} == needed
