"""A store under `mpiexec`: a writer and a port for each rank, joined in one view."""

import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from spikematch.errors import SpikematchError
from spikematch.ranks import meet, together, world
from spikematch.store import protocol
from spikematch.store.aligner import BusyError
from spikematch.store.joined import JoinedStore, part_path
from spikematch.store.post import Post
from spikematch.store.protocol import Address
from spikematch.store.rank_aligner import RankAligner
from spikematch.store.reader import open_file
from spikematch.store.server import Result, StoreServer
from spikematch.store.view import create_view, write_view
from spikematch.store.writer import StoreWriter


def make_server(
    path: str | Path, address: Address = ("127.0.0.1", protocol.DEFAULT_PORT), **options: Any
) -> StoreServer:
    """A `StoreServer`. Under `mpiexec`, rank N listens N ports higher, and all ranks end as one."""
    everyone = world()
    if everyone is None:
        return StoreServer(path, address, **options)
    return RankServer(everyone, Path(path), address, **options)


class RankServer(StoreServer):
    aligner: RankAligner

    def __init__(self, everyone: Any, view: Path, address: Address, **options: Any) -> None:
        self._everyone, self._view = everyone, view
        own = address[0], address[1] and address[1] + everyone.rank
        super().__init__(part_path(view, everyone.rank), own, **options)
        self.rank, self.ranks, self._ready = everyone.rank, everyone.size, threading.Event()

    def __enter__(self) -> "RankServer":
        everyone = self._everyone
        with together(everyone):
            self._post = Post(everyone)
        self._post.handlers["stop"] = self.stop
        with together(everyone):
            self._check_view()
        with ExitStack() as stack:
            with together(everyone):
                super().__enter__()
                stack.push(super().__exit__)
            with together(everyone), self.aligner.lock:
                if not self.rank and not self._view.exists():
                    create_view(self._view, self.aligner.writer, self.ranks)
            self.aligner.know_origin(max(meet(everyone, self.aligner.writer.origin_us)))
            stack.pop_all()
        self._post.start()
        self._ready.set()
        return self

    def __exit__(self, kind: object, *more: object) -> None:
        for rank in self._post.others:
            self._post.tell(rank, "stop")
        self._post.close()
        try:
            with together(self._everyone):
                super().__exit__(kind, *more)
        finally:
            self._post.drain()
        with together(self._everyone):
            if not self.rank:
                with JoinedStore(open_file(self._view)) as whole:
                    assert isinstance(whole, JoinedStore)
                    write_view(whole, whole=True)

    def wait(self, timeout_s: float) -> bool:
        if not self.rank:
            with suppress(BusyError):
                self.aligner.poll_view()
        return super().wait(timeout_s)

    def share(self, items: range, take: Callable[[range], Result]) -> Result:
        size = -(-len(items) // self.ranks)
        for rank in range(self.ranks):
            with together(self._everyone):
                if rank == self.rank:
                    taken = take(items[rank * size :][:size])
        return taken

    def _serve(self, connection: socket.socket) -> None:
        """Not before every rank has its file, and the view is there."""
        if self._ready.wait(protocol.HANDSHAKE_S):
            super()._serve(connection)

    def _new_aligner(self, writer: StoreWriter) -> RankAligner:
        return RankAligner(writer, self._post, self._view, durable=self._durable)

    def _check_view(self) -> None:
        if not self._view.exists():
            return
        with open_file(self._view) as view:
            ranks = int(view.attrs.get("ranks", 1))
            if ranks != self.ranks:
                raise SpikematchError(f"{self._view} was made by {ranks} ranks; keep to that many")
            name = view["parts"][self.rank].decode(errors="surrogateescape")
        self.path = self._view.with_name(name)
        if not self.path.exists():
            raise SpikematchError(f"{self._view} is a view, and needs {name} beside it")
