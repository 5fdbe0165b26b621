"""The dashboard: who gets in, and what a browser shows."""

import base64
import os

import pytest
from playwright.sync_api import expect

from rackmsr_gateway.dashboard.page import size
from tests.gateway.support import MIB, Gateway
from tests.harness import SMALL

HOSTILE_KEY = "<img src=x onerror=\"document.title='run'\"></td>&amp;\u202e"


@pytest.fixture(scope="module")
def gateway(start_module_cluster):
    return Gateway(start_module_cluster(**SMALL, gateway=True))


@pytest.mark.parametrize("path", ["/", "/metrics"])
def test_the_token_opens_it_in_each_form_and_nothing_else_does(gateway, path):
    def statuses(token):
        basic = base64.b64encode(f"anyone:{token}".encode()).decode()
        url = gateway.dashboard_url + path
        return {
            gateway.fetch(f"{url}?token={token}").status,
            gateway.fetch(url, headers={"Authorization": f"Bearer {token}"}).status,
            gateway.fetch(url, headers={"Authorization": f"Basic {basic}"}).status,
        }

    assert statuses(gateway.token) == {200}
    for wrong in ("", gateway.token[:-1], "%ff", gateway.secret_key):
        assert statuses(wrong) == {401}
    assert b"rack0" not in gateway.fetch(gateway.dashboard_url + path).body


def test_the_cookie_opens_it_and_is_not_the_token(gateway):
    url = f"{gateway.dashboard_url}/"
    cookie, *flags = gateway.fetch(f"{url}?token={gateway.token}").headers["Set-Cookie"].split("; ")
    assert "HttpOnly" in flags
    assert gateway.token not in cookie
    assert gateway.fetch(url, headers={"Cookie": cookie}).status == 200
    assert gateway.fetch(url, headers={"Cookie": cookie[:-1]}).status == 401
    assert gateway.fetch(url, "POST", headers={"Cookie": cookie}).status == 405


def test_a_browser_follows_a_failure_and_its_repair_without_a_reload(gateway, page):
    cluster, requested, complaints = gateway.cluster, [], []
    page.on("request", lambda request: requested.append(request))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    gateway.store.put(HOSTILE_KEY, os.urandom(4 * MIB))
    page.goto(f"{gateway.dashboard_url}/?token={gateway.token}")
    expect(page.locator("#health")).to_have_text("healthy")
    expect(page.locator(".node.good")).to_have_count(len(cluster.nodes))
    assert gateway.token not in page.url

    cluster.fault("wipe", "rack1-node0")
    assert gateway.store.status().health == "degraded"
    expect(page.locator("#health")).to_have_text("degraded")

    report = gateway.store.repair()
    expect(page.locator("#health")).to_have_text("healthy")
    expect(page.locator("#repairs tr")).to_have_text(
        [
            f"Moved (measured) {size(report.cross_rack_payload_bytes)}",
            f"Cut-set bound (computed) {size(report.cut_set_bound_bytes)}",
            f"Plain Reed-Solomon (computed) {size(report.plain_bytes)}",
        ]
    )
    crossing = [flow for flow in gateway.store.traffic().flows if flow.crosses_racks and flow.payload_bytes]
    assert [flow.destination for flow in crossing] == ["rack1"] * 3
    for flow in crossing:
        row = page.locator("#traffic tr", has=page.locator("th[scope=row]", has_text=flow.source))
        expect(row.locator("td").nth(1)).to_have_text(size(flow.payload_bytes))

    cluster.fault("kill", "rack2-node1")
    expect(page.locator(".node.bad")).to_contain_text(["rack2-node1"])
    assert complaints == []
    assert all(request.url.startswith(f"{gateway.dashboard_url}/") for request in requested)
    assert sum(request.is_navigation_request() for request in requested) == 1

    cluster.fault("kill", "coordinator0")
    expect(page.locator("main")).to_contain_text("does not answer")
    cluster.fault("kill", "gateway")
    expect(page.locator("#stale")).to_be_visible()
    # So slow a repair keeps its segment in the queue.
    cluster.up(auto_repair=True, repair_delay_seconds=0, repair_bytes_per_second=1024)
    expect(page.locator("#stale")).to_be_hidden()
    cluster.fault("wipe", "rack3-node0")
    expect(page.locator("#queue .key")).to_have_text(HOSTILE_KEY.replace("\u202e", "\\u202e"))
    assert page.locator("img").count() == 0


@pytest.mark.parametrize(
    ("count", "text"), [(0, "0 B"), (1023, "1023 B"), (1536, "1.5 KiB"), (5 << 30, "5.0 GiB")]
)
def test_sizes(count, text):
    assert size(count) == text
