"""Starting the process group, over torch's own store.

The store, its server and the group are torch's. What is left here is what its ``env://`` start
does not do: name the missing ranks, let a signal through while it waits, notice two ranks on one
GPU, keep gloo off loopback between nodes, and open no port to the network for local ranks.
"""

import json
import os
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path
from threading import Thread
from typing import TypeVar

from torch import distributed

from samegrid.errors import Failure, InputError
from samegrid_cli.launch import network
from samegrid_cli.launch.children import SCRATCH
from samegrid_workflows.setup.environment import number

Result = TypeVar("Result")

TIMEOUT_VARIABLE = "SAMEGRID_RENDEZVOUS_SECONDS"
_TIMEOUT_SECONDS = 120
_NOTICE_SECONDS = 5.0, 30.0  # to the first, and between the others
# The heartbeat notices a dead rank, so a live one may take as long as its work does.
_COLLECTIVE_TIMEOUT = timedelta(days=7)


@dataclass(frozen=True)
class Placement:
    """Where one rank runs."""

    host: str
    gpu: str | None
    first_node: str | None  # MASTER_ADDR, as this rank resolves it


class _Wait:
    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size, self.started = rank, size, time.monotonic()
        self.seconds = number(TIMEOUT_VARIABLE) or _TIMEOUT_SECONDS
        self.notice = _NOTICE_SECONDS[0]

    def pause(self, awaited: str) -> None:
        waited, own = time.monotonic() - self.started, f"rank {self.rank} of {self.size}"
        if waited > self.seconds:
            raise Failure(
                f"{own} waited {self.seconds} s for {awaited} in vain. Start every rank with srun "
                f"or torchrun, or unset RANK and WORLD_SIZE to run alone. {TIMEOUT_VARIABLE} sets "
                "the wait."
            )
        if waited > self.notice:
            self.notice += _NOTICE_SECONDS[1]
            print(
                f"{own} is waiting for {awaited}, for at most {self.seconds} s",
                file=sys.stderr,
                flush=True,
            )
        time.sleep(0.02)

    def call(self, function: Callable[[], Result], awaited: str) -> Result:
        """In a thread, since Python handles no signal while this one is inside torch."""
        future: Future[Result] = Future()

        def run() -> None:
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

        Thread(target=run, daemon=True).start()
        while not future.done():
            self.pause(awaited)
        return future.result()


def start_process_group(gpu: str | None, heartbeat_timeout: timedelta) -> distributed.ProcessGroup:
    """Start the default process group. Returns a second one, for the heartbeat."""
    rank, size = number("RANK"), number("WORLD_SIZE")
    if rank >= size:
        raise InputError(f"RANK is {rank}, but WORLD_SIZE is only {size}.")
    wait, address = _Wait(rank, size), None
    if scratch := os.environ.get(SCRATCH):
        store: distributed.Store = distributed.FileStore(str(Path(scratch) / "store"), size)
    else:
        store, address = _network_store(wait), network.resolved(os.environ["MASTER_ADDR"])
    # torchrun keeps its store when it restarts the ranks.
    store = distributed.PrefixStore(f"samegrid-{number('TORCHELASTIC_RESTART_COUNT')}", store)
    store.set(
        f"placement-{rank}", json.dumps(asdict(Placement(socket.gethostname(), gpu, address)))
    )
    missing = list(range(size))
    while missing := [other for other in missing if not store.check([f"placement-{other}"])]:
        listed = ", ".join(map(str, missing[:8])) + ", ..." * (len(missing) > 8)
        wait.pause(f"rank{'s' * (len(missing) > 1)} {listed}")
    placements = [Placement(**json.loads(store.get(f"placement-{other}"))) for other in range(size)]
    check_placements(placements)
    if interface := gloo_interface(placements, rank):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)

    def connect() -> distributed.ProcessGroup:
        backend = "cpu:gloo,cuda:nccl" if gpu else "gloo"
        distributed.init_process_group(
            backend, store=store, rank=rank, world_size=size, timeout=_COLLECTIVE_TIMEOUT
        )
        group: distributed.ProcessGroup = distributed.new_group(
            backend="gloo", timeout=heartbeat_timeout
        )
        return group

    return wait.call(connect, "gloo to connect the ranks (GLOO_SOCKET_IFNAME names its interface)")


def check_placements(placements: list[Placement]) -> None:
    if len({place.gpu is None for place in placements}) > 1:
        hosts = sorted({place.host for place in placements if place.gpu is None})
        raise InputError(
            f"some ranks have a GPU and those on {', '.join(hosts)} have none. Give each rank one, "
            "or set trainer.accelerator=cpu."
        )
    taken: dict[tuple[str, str], int] = {}
    for rank, place in enumerate(placements):
        if place.gpu and (first := taken.setdefault((place.host, place.gpu), rank)) != rank:
            raise InputError(
                f"ranks {first} and {rank} would share one GPU on {place.host}. Ask for a GPU for "
                "each task, start fewer tasks, or set trainer.accelerator=cpu."
            )


def gloo_interface(placements: list[Placement], rank: int) -> str | None:
    """gloo listens where the host name resolves, which on many nodes is 127.0.1.1."""
    if len({place.host for place in placements}) == 1:
        return None
    own = network.resolved(placements[rank].host)
    if own and not network.is_loopback(own):
        return None
    # The first node may resolve its own name to loopback, so the others' view of it is used.
    routable = [
        s.first_node for s in placements if s.first_node and not network.is_loopback(s.first_node)
    ]
    return network.interface_towards(routable[0]) if routable else None


def _network_store(wait: _Wait) -> distributed.Store:
    host, port = os.environ.get("MASTER_ADDR"), number("MASTER_PORT")
    if not host or not 0 < port < 2**16:
        raise InputError(
            "RANK and WORLD_SIZE are set, so MASTER_ADDR and MASTER_PORT must say where the ranks "
            "meet. Use torchrun or srun, or unset them to run alone."
        )
    timeout, awaited = timedelta(seconds=wait.seconds + 10), f"rank 0 at {host}:{port}"
    if wait.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        try:
            # Ranks that meet on loopback need no port open to the network.
            local = host in ("localhost", "127.0.0.1")
            listener = socket.create_server(("127.0.0.1", port)).detach() if local else None
            return distributed.TCPStore(
                host, port, None, True, timeout, wait_for_workers=False, master_listen_fd=listener
            )
        except (OSError, distributed.DistError) as error:
            raise Failure(
                f"rank 0 cannot listen at {host}:{port}: {str(error).splitlines()[0]}. "
                "Set another MASTER_PORT."
            ) from None
    while not wait.call(lambda: _listens(host, port), awaited):
        wait.pause(awaited)
    return wait.call(lambda: distributed.TCPStore(host, port, None, False, timeout), awaited)


def _listens(host: str, port: int) -> bool:
    """torch's own retries fill the log with stack traces."""
    try:
        socket.create_connection((host, port), timeout=5).close()
    except OSError:
        time.sleep(0.2)
        return False
    return True
