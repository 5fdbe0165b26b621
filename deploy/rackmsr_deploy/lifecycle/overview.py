"""A cluster's status, joined with what only its folder knows: pids, paths and secrets."""

import json
from dataclasses import asdict
from typing import Any

from rackmsr.reports import Status
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.processes.registry import Processes
from rackmsr_proto.rpc.channels import read_token


def describe(status: Status, folder: Folder | None, *, secrets: bool) -> dict[str, Any]:
    """The document of `status --json`. With no folder, the fields that come from one are null."""
    inventory = folder.inventory() if folder else None
    processes = Processes(folder.run) if folder else None

    def process(name: str, prefix: str = "") -> dict[str, Any]:
        found = processes.find(name) if processes else None
        faults = sorted(processes.faults(name)) if processes else []
        return {f"{prefix}pid": found.pid if found else None, f"{prefix}faults": faults}

    def container(name: str) -> dict[str, Any]:
        return {"container": inventory.containers.get(name) if inventory else None}

    document = asdict(status)
    document["nodes"] = [
        node
        | process(node["name"])
        | {"data_dir": inventory.data_dirs.get(node["name"]) if inventory else None}
        for node in document["nodes"]
        if node["membership"] != "drained"
    ]
    document["racks"] = [
        rack | container(rack["name"]) | process(f"{rack['name']}-relayer", "relayer_")
        for rack in document["racks"]
        if any(node["rack"] == rack["name"] for node in document["nodes"])
    ]
    document["relayers"] = [relayer | process(relayer["name"]) for relayer in document["relayers"]]
    for coordinator in document["coordinators"]:
        name = coordinator["name"]
        coordinator |= container(name) | process(name)
        if inventory:
            coordinator["address"] = inventory.coordinators.get(name, coordinator["address"])
    document |= {"catalog_kind": status.catalog, "gateway": None, "s3": None, "dashboard_url": None}
    document["gateways"] = []
    if not (folder and inventory):
        return document

    document |= {"catalog": inventory.catalog, "ca_file": str(folder.ca) if inventory.tls else None}
    if inventory.s3_url:
        keys = json.loads(folder.s3_credentials.read_bytes()) if secrets else {}
        query = f"/?token={read_token(folder.client_token)}" if secrets else ""
        document["gateway"] = container("gateway") | process("gateway")
        document["s3"] = {"url": inventory.s3_url, **keys}
        document["dashboard_url"] = f"{inventory.dashboard_url}{query}"
        document["gateways"] = [
            {"name": name, "s3_url": s3, "dashboard_url": f"{dashboard}{query}"}
            | container(name)
            | process(name)
            for name, (s3, dashboard) in inventory.gateways.items()
        ]
    return document
