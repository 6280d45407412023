import re

import yaml

from lab import CHART, ROOT, run

RULES = CHART / "files/alerts.yaml"
TESTS = ROOT / "tests/deploy/alerts.yaml"
ALERTS = [rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]


def test_each_alert_fires_when_it_should_and_only_then():
    run("promtool", "check", "rules", RULES)
    run("promtool", "test", "rules", TESTS)
    cases = [case for test in yaml.safe_load(TESTS.read_text())["tests"] for case in test["alert_rule_test"]]
    assert {case["alertname"] for case in cases if case["exp_alerts"]} == set(ALERTS)


def test_each_alert_has_a_runbook_entry():
    assert re.findall(r"^## (Mcdata\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE) == ALERTS
