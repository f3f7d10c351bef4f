"""The Prometheus files and the Compose file agree with the program."""

import re
from pathlib import Path

import yaml

from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.observe import metrics
from tests.rig import ryu_bft

DOCKER = Path(__file__).parents[2] / "docker"
PROMETHEUS = DOCKER / "prometheus"


def load(path):
    return yaml.safe_load(path.read_text())


def test_alerts_name_only_declared_metrics_and_labels():
    declared = {m.name: m for m in vars(metrics).values() if isinstance(m, metrics.Metric)}
    (group,) = load(PROMETHEUS / "alerts.yml")["groups"]
    for rule in group["rules"]:
        names = re.findall(r"ryu_bft_\w+", rule["expr"])
        assert names or "up{" in rule["expr"]
        assert set(names) <= set(declared)
        labels = {"instance", *(label for name in names for label in declared[name].labels)}
        assert set(re.findall(r"\$labels\.(\w+)", str(rule.get("annotations")))) <= labels


def test_scrapes_and_health_checks_use_the_ports_that_init_gives(tmp_path):
    services = load(DOCKER / "compose.yaml")["services"]
    _, *arguments, _ = services["init"]["command"].split()
    ryu_bft("init", tmp_path, *arguments)
    targets = set()
    for name, service in services.items():
        if "healthcheck" in service:
            bundle = Bundle(tmp_path / ("s1" if name == "switches" else name))
            port = bundle.member.metrics.removeprefix("0.0.0.0:")
            assert service["healthcheck"]["test"].endswith(f":{port}/readyz")
            targets.add(f"{name}:{port}")
    (job,) = load(PROMETHEUS / "prometheus.yml")["scrape_configs"]
    assert {target for each in job["static_configs"] for target in each["targets"]} == targets
