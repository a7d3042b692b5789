"""Ethernet frames as a MAC hands them on, and frames as the processor forwards them."""

import struct

from cocotbext.axi import AxiStreamFrame
from cocotbext.eth import GmiiFrame
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import ARP, Ether

PORT = 26090
AMPLIFIER, STRANGER = ("192.0.2.10", 26011), ("192.0.2.66", 26011)
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


def datagram(payload, sender=AMPLIFIER, port=PORT, udp_length=None, **ip):
    udp = UDP(sport=sender[1], dport=port, len=udp_length)
    return bytes(ETHER / IP(src=sender[0], dst="192.0.2.100", **ip) / udp / bytes(payload))


def not_for_us(payload):
    """By name. All but the first two differ from a good frame in one respect."""
    good, ip = datagram(payload), IP(src=AMPLIFIER[0], dst="192.0.2.100")
    arp = ARP(hwsrc=ETHER.src, psrc=AMPLIFIER[0], pdst="192.0.2.100")
    return {
        "ARP": bytes(ETHER / arp),
        "TCP": bytes(ETHER / ip / TCP(sport=AMPLIFIER[1], dport=PORT) / bytes(payload)),
        "another ethertype": good[:12] + b"\x86\xdd" + good[14:],
        "another protocol": datagram(payload, proto=136),
        "another port": datagram(payload, port=PORT + 1),
        "a first fragment": datagram(payload, flags="MF"),
        "a later fragment": datagram(payload, frag=100),
        "IP options": datagram(payload, ihl=6),
        "a bad IP checksum": good[:24] + bytes([good[24] ^ 1]) + good[25:],
    }


def from_mac(frame, bad=False):
    """Padded as on the wire, and without the preamble and the FCS."""
    return unpadded(GmiiFrame.from_payload(frame).get_payload(), bad)


def unpadded(frame, bad=False):
    return AxiStreamFrame(frame, tuser=[0] * (len(frame) - 1) + [int(bad)])


def forwarded(payload, time_us=0):
    payload = bytes(payload)
    return struct.pack("<II", len(payload), time_us) + payload + bytes(-len(payload) % 4)
