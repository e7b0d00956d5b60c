"""What can be checked of deploy/ without a container engine or a running systemd."""

import json
import os
import re
import shlex
import shutil
import subprocess

import pytest
import typer.main

from ns_plugin.cli.main import app
from ns_plugin.service.settings import SECRETS, Settings, load_settings, split_address
from tests.grafana.prometheus import ALERTS, ROOT, needs, promtool

yaml = pytest.importorskip("yaml", reason="PyYAML is not installed")

DEPLOY = ROOT / "deploy"
REPO = "${CDLORA_REPO:-./cdlora}/"


def text_of(name):
    return (DEPLOY / name).read_text(encoding="utf-8")


OVERLAY = yaml.safe_load(text_of("compose.yml"))
SERVICES = OVERLAY["services"]
IMAGE_ENVIRONMENT = dict(re.findall(r"(CDLORA_\w+)=(\S+)", text_of("Dockerfile")))
#: Name, value, and whether the value is only an example.
CONFIG_LINES = re.findall(r"^#(\w+) = (.*?)(  # example)?$", text_of("cdlora.toml"), re.M)


@pytest.fixture(autouse=True)
def _only_the_files_settings(monkeypatch):
    monkeypatch.delenv("CDLORA_CONTROL")


def load(folder, lines):
    path = folder / "cdlora.toml"
    path.write_text("".join(f"{name} = {value}\n" for name, value, _ in lines))
    return load_settings(path, {})


def mounts(service):
    """Path in the container -> path in this repository."""
    bound = (item.removeprefix(REPO).split(":") for item in service["volumes"] if item.startswith(REPO))
    return {inside: ROOT / source for source, inside, _ in bound}


def test_the_configuration_file_covers_every_setting_and_shows_true_defaults(tmp_path):
    assert sorted(name.removesuffix("_file") for name, *_ in CONFIG_LINES) == sorted(Settings.model_fields)
    assert load_settings(DEPLOY / "cdlora.toml", {}) == Settings()
    defaults = load(tmp_path, [line for line in CONFIG_LINES if not line[2]])
    assert defaults.model_dump() == Settings().model_dump()


def test_the_configuration_files_examples_load(tmp_path):
    for name in ("api-key", "control-token"):
        (tmp_path / name).write_text("0123456789abcdef0123456789abcdef\n")
    lines = [(name, value.replace("/etc/cdlora", str(tmp_path)), _) for name, value, _ in CONFIG_LINES]
    assert load(tmp_path, lines).api_key.get_secret_value() == "0123456789abcdef0123456789abcdef"


def test_the_containers_settings_load_and_match_what_prometheus_scrapes(tmp_path, monkeypatch):
    service = SERVICES["cdlora"]
    for secret in service["secrets"]:
        (tmp_path / secret).write_text("token\n")
    for name, value in (IMAGE_ENVIRONMENT | service["environment"]).items():
        known = [*Settings.model_fields, "config", *(f"{secret}_file" for secret in SECRETS)]
        assert name.removeprefix("CDLORA_").lower() in known
        monkeypatch.setenv(name, value.replace("/run/secrets", str(tmp_path)))
    settings = load_settings(mounts(service)[os.environ["CDLORA_CONFIG"]], {})
    assert settings.api_key.get_secret_value() == settings.control_token.get_secret_value() == "token"
    assert f"cdlora-state:{settings.data_dir}" in service["volumes"]
    (job,) = yaml.safe_load(text_of("prometheus.yml"))["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"cdlora:{split_address(settings.listen)[1]}"]}]


def test_the_overlay_mounts_files_that_exist_and_publishes_only_on_loopback():
    for name, service in SERVICES.items():
        assert name.startswith("cdlora"), "ChirpStack's own services must stay as they are"
        assert all(path.exists() for path in mounts(service).values())
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_grafana_is_pointed_at_its_dashboards_and_at_prometheus():
    grafana = SERVICES["cdlora-grafana"]
    mounted = mounts(grafana)

    def provisioned(kind):
        return yaml.safe_load((mounted[f"/etc/grafana/provisioning/{kind}"] / "cdlora.yml").read_text())

    folder = provisioned("dashboards")["providers"][0]["options"]["path"]
    home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert (mounted[folder] / home.removeprefix(folder + "/")).is_file()
    assert provisioned("datasources")["datasources"][0]["url"] == "http://cdlora-prometheus:9090"
    assert "cdlora-prometheus" in SERVICES


def compose_command():
    if (
        shutil.which("docker")
        and not subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
    ):
        return ["docker", "compose"]
    return ["docker-compose"] if shutil.which("docker-compose") else pytest.skip("Compose is not installed")


def test_compose_accepts_the_overlay(tmp_path):
    base = {"services": {name: {"image": name} for name in ("chirpstack", "redis")}}
    (tmp_path / "docker-compose.yml").write_text(json.dumps(base))
    (tmp_path / "cdlora").symlink_to(ROOT)
    files = ["-f", "docker-compose.yml", "-f", "cdlora/deploy/compose.yml"]
    done = subprocess.run(
        [*compose_command(), *files, "config"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    build = yaml.safe_load(done.stdout)["services"]["cdlora"]["build"]
    assert (tmp_path / build["context"] / build["dockerfile"]).is_file()


@needs("promtool")
def test_prometheus_accepts_its_configuration(tmp_path):
    mounted = mounts(SERVICES["cdlora-prometheus"])
    assert ALERTS in mounted.values()
    for inside, source in mounted.items():
        shutil.copy(source, tmp_path / inside.removeprefix("/etc/prometheus/"))
    promtool("check", "config", str(tmp_path / "prometheus.yml"))


def test_the_image_copies_what_the_build_is_given_and_drops_root():
    dockerfile = text_of("Dockerfile")
    copied = {
        name for names in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.M) for name in names.split()
    }
    assert copied == set(re.findall(r"^!(.*)$", text_of("Dockerfile.dockerignore"), re.M))
    assert all((ROOT / name).exists() for name in copied)
    assert re.findall(r"^USER (.*)$", dockerfile, re.M) == ["10001:10001"]


@needs("hadolint")
def test_hadolint_accepts_the_dockerfile():
    done = subprocess.run(["hadolint", DEPLOY / "Dockerfile"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_unit_uses_flags_that_exist():
    _, command, *words = shlex.split(re.search(r"^ExecStart=(.*)$", text_of("cdlora.service"), re.M)[1])
    parameters = typer.main.get_command(app).commands[command].params
    assert set(words[::2]) <= {flag for parameter in parameters for flag in parameter.opts}


def test_the_unit_sets_a_control_token_that_the_manual_makes():
    unit, manual = text_of("cdlora.service"), (ROOT / "docs/operate/deploy.md").read_text(encoding="utf-8")
    name = re.search(r"--control-token-file \$\{CREDENTIALS_DIRECTORY\}/(\S+)", unit)[1]
    assert "> " + re.search(rf"^LoadCredential={name}:(.*)$", unit, re.M)[1] in manual
    assert all("> " + secret["file"].removeprefix("./") in manual for secret in OVERLAY["secrets"].values())


@needs("systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "cdlora.service"
    unit.write_text(text_of("cdlora.service").replace("/opt/cdlora/bin/cdlora", shutil.which("true")))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "cdlora.service" not in done.stderr
