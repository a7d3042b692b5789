"""One stream for many receivers. A group is written `GROUP` or `GROUP%INTERFACE`."""

import errno
import socket
import struct

from spikematch.config.quantities import is_group
from spikematch.config.text import suggest
from spikematch.errors import SpikematchError

IP_MULTICAST_ALL = 49  # the socket module has no name for it


def bind(receiver: socket.socket, address: tuple[str, int]) -> None:
    """A group is joined, and its port is shared. Any other address is this socket's alone."""
    host, port = address
    if is_group(host):
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Or it would also hear the group on every interface where another program has joined it.
        receiver.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
        try:
            receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, _membership(host))
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
            raise SpikematchError(
                f"no route leads to the group {host}; name its interface, like {host}%eth0:{port}"
            ) from None
    receiver.bind((without_interface(host), port))


def aim(sender: socket.socket, host: str) -> None:
    """Choose the interface that a group's datagrams leave by. No router passes them on."""
    if is_group(host):
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _membership(host))


def without_interface(host: str) -> str:
    return host.partition("%")[0] if is_group(host) else host


def _membership(host: str) -> bytes:
    """A `struct ip_mreqn`. Interface 0 leaves the choice to the routes."""
    group, _, interface = host.partition("%")
    known = {name: index for index, name in socket.if_nameindex()}
    if interface and interface not in known:
        raise SpikematchError(f"there is no interface {interface!r}; {suggest(interface, known)}")
    return struct.pack("4s4xi", socket.inet_aton(group), known.get(interface, 0))
