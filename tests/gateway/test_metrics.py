"""/metrics, and the alert rules and the manual that depend on it."""

import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rackmsr_coordinator.reports.conditions import KINDS
from tests.gateway.support import program
from tests.harness import wait_until

ROOT = Path(__file__).parents[2]
RULES = ROOT / "deploy/alerts.yml"
METRIC = r"\brackmsr_[a-z0-9_]+"
PROMTOOL_SECONDS = 60


def scrape(gateway):
    answer = gateway.fetch(f"{gateway.dashboard_url}/metrics?token={gateway.token}")
    assert answer.status == 200
    return answer.body.decode()


def samples(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def total(text, name, **labels):
    return sum(s.value for s in samples(text) if s.name == name and labels.items() <= s.labels.items())


def promtool(*arguments, text=""):
    command = [program("promtool", "Debian's prometheus"), *arguments]
    result = subprocess.run(command, input=text, capture_output=True, text=True, timeout=PROMTOOL_SECONDS)
    return result.returncode, result.stdout + result.stderr


@pytest.fixture(scope="module")
def used(gateway):
    """A scrape after one of each kind of work that the rules look at."""
    gateway.s3.create_bucket(Bucket="used")
    gateway.s3.put_object(Bucket="used", Key="k", Body=bytes(1000))
    gateway.s3.head_object(Bucket="used", Key="k")
    gateway.s3.list_objects_v2(Bucket="used")
    gateway.store.pack()
    gateway.cluster.fault("wipe", "rack0-node0")
    gateway.store.repair()
    gateway.cluster.fault("read-only", "rack0-node0")
    gateway.store.status()
    text = scrape(gateway)
    gateway.cluster.fault("restore", "rack0-node0")
    return text


def test_the_rules_name_only_metrics_and_labels_that_exist(used):
    rules = RULES.read_text()
    assert set(re.findall(METRIC, rules)) <= {sample.name for sample in samples(used)}
    selectors = re.findall(rf'({METRIC})\{{(\w+)=~?"([^"]+)"', rules)
    assert len(selectors) == 6
    for name, label, pattern in selectors:
        values = {sample.labels[label] for sample in samples(used) if sample.name == name}
        values |= {severity for _, severity in KINDS.values()} if label == "severity" and values else set()
        assert label == "status" or set(pattern.split("|")) <= values


def test_the_manual_lists_exactly_the_metrics_that_exist(used):
    served = {name for name in re.findall(rf"# TYPE ({METRIC})", used) if not name.endswith("_created")}
    assert set(re.findall(rf"`({METRIC})`", (ROOT / "docs/monitoring.md").read_text())) == served


def test_prometheus_accepts_the_rules_and_the_scrape(used):
    assert promtool("check", "metrics", text=used) == (0, "")
    status, output = promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
    assert status == 0, output


def test_s3_requests_are_counted(gateway, bucket):
    before = scrape(gateway)
    gateway.signed("PUT", f"/{bucket}/k", bytes(1234))
    missing = gateway.signed("GET", f"/{bucket}/absent")
    gateway.signed("GET", f"/{bucket}/k")

    def grew(name, **labels):
        return total(scrape(gateway), name, **labels) - total(before, name, **labels)

    wait_until(lambda: grew("rackmsr_s3_request_seconds_count", operation="GetObject") == 2)
    assert grew("rackmsr_s3_requests_total", operation="GetObject", status="404") == 1
    assert grew("rackmsr_s3_received_bytes_total") == 1234
    assert grew("rackmsr_s3_sent_bytes_total") == 1234 + len(missing.body)


def test_a_scrape_says_when_no_coordinator_answers(gateway):
    gateway.cluster.fault("kill", "coordinator0")
    assert "\nrackmsr_gateway_coordinator_up 0.0\n" in scrape(gateway)
    gateway.cluster.fault("restore", "coordinator0")
    wait_until(lambda: total(scrape(gateway), "rackmsr_gateway_coordinator_up") == 1)
