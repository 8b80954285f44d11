"""The machines that a study has, and those that the cluster launcher promised it."""

import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML, YAMLError

SHOWN = 8  # nodes that a plan lists by name


class Node(NamedTuple):
    """One machine of a Ray cluster."""

    id: str
    name: str
    address: str
    cpus: float
    gpus: float
    logs: Path
    is_head: bool

    def __str__(self) -> str:
        return f"{self.name} ({self.address})"


def live_nodes() -> list[Node]:
    """The nodes of the Ray that this process has joined, the head first."""
    import ray

    found = [
        Node(
            node["NodeID"],
            node["NodeManagerHostname"],
            node["NodeManagerAddress"],
            node["Resources"].get("CPU", 0),
            node["Resources"].get("GPU", 0),
            Path(node["RayletSocketName"]).parents[1] / "logs",
            "node:__internal_head__" in node["Resources"],
        )
        for node in ray.nodes()
        if node["Alive"]
    ]
    return sorted(found, key=lambda node: (not node.is_head, node.address))


def describe(nodes: list[Node], embedded: bool) -> str:
    """The plan's lines on where the study runs, with a warning if listed workers are missing."""
    cpus, gpus = sum(node.cpus for node in nodes), sum(node.gpus for node in nodes)
    count = f"{len(nodes)} node{'s' * (len(nodes) != 1)}, {cpus:g} CPUs, {gpus:g} GPUs"
    if embedded:
        return f"Nodes:    Embedded Ray: {count}"
    lines = [f"Nodes:    Ray cluster: {count}"]
    lines += [f"{'':10}{node}: {node.cpus:g} CPUs, {node.gpus:g} GPUs" for node in nodes[:SHOWN]]
    lines += [f"{'':10}and {len(nodes) - SHOWN} more"] * (len(nodes) > SHOWN)
    if missing := missing_workers(_launcher(), nodes):
        lines.append(
            f"Warning: the launcher lists workers that have not joined: {missing}. They may still be installing, and "
            f"the study uses them once they join. Their logs are on the head, in {nodes[0].logs}/monitor.*"
        )
    return "\n".join(lines)


def describe_this_machine() -> str:
    """What an embedded Ray would have, without starting one."""
    import torch

    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"Nodes:    this machine alone: {cpus} CPUs, {torch.cuda.device_count()} GPUs"


def missing_workers(launcher: dict[str, Any], nodes: list[Node]) -> str:
    """The workers that a launcher's configuration asks for and that are not among `nodes`; '' if there are none."""
    provider, joined = launcher.get("provider", {}), {name for node in nodes for name in (node.name, node.address)}
    if "head_ip" in provider and not _names(provider["head_ip"]) & joined:
        return ""  # another cluster's file
    wanted = sum(kind.get("min_workers", 0) for kind in launcher.get("available_node_types", {}).values())
    if wanted <= len(nodes) - 1:
        return ""
    listed = [str(host) for host in provider.get("worker_ips", ()) if not _names(host) & joined]
    return ", ".join(listed) or f"{wanted - len(nodes) + 1} of {wanted}"


def expects_workers(nodes: list[Node]) -> bool:
    """Whether more nodes are to come: the launcher lists some that are missing, or none that is here does any work."""
    return not any(node.cpus for node in nodes) or bool(missing_workers(_launcher(), nodes))


def _launcher() -> dict[str, Any]:
    """What `ray up` left on the head."""
    with suppress(OSError, YAMLError):
        if isinstance(found := YAML(typ="safe").load(Path.home() / "ray_bootstrap_config.yaml"), dict):
            return found
    return {}


def _names(host: str) -> set[str]:
    with suppress(OSError):
        return {host, socket.gethostbyname(host)}
    return {host}
