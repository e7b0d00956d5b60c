import re
from pathlib import Path

from ns_plugin.service.metrics import FAMILIES
from tests.grafana.prometheus import ALERTS, ROOT, needs, promtool

CASES = Path(__file__).with_name("alerts.yml")
RULES = ALERTS.read_text(encoding="utf-8")
MANUAL = (ROOT / "docs/operate/metrics.md").read_text(encoding="utf-8")
EXPOSED = {f"cdlora_{name}{'_total' * family.counter}" for name, family in FAMILIES.items()}


@needs("promtool")
def test_alerts_fire_when_they_should_and_only_then():
    promtool("test", "rules", str(CASES))


def test_each_alert_is_tested_and_documented():
    alerts = set(re.findall(r"- alert: (\w+)", RULES))
    assert alerts == set(re.findall(r"- alertname: (\w+)", CASES.read_text(encoding="utf-8")))
    assert alerts == set(re.findall(r"^\| `(Cdlora\w+)`", MANUAL, re.M))


def test_rules_use_only_metrics_that_exist():
    assert set(re.findall(r"(?<!:)\bcdlora_\w+", RULES)) <= EXPOSED


def test_the_manual_lists_every_metric_and_no_other():
    assert set(re.findall(r"^\| `(cdlora_\w+)`", MANUAL, re.M)) == EXPOSED
