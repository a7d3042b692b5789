"""Writes files as other programs do, from their descriptions and without spikematch's readers."""

import struct

import numpy as np


def header(**settings):
    lines = ["######## Neuralynx Data File Header", *(f"-{k} {v}" for k, v in settings.items())]
    return "\r\n".join(lines).encode().ljust(16384, b"\0")


def write_ncs(path, samples, channel, start_us=1_000_000, without=(), **changes):
    """At 32 kHz and a quarter of a microvolt a count. `without` are records to lose."""
    settings = {"FileType": "CSC", "SamplingFrequency": 32000, "ADBitVolts": 2.5e-7}
    settings |= {"ADChannel": channel, "InputInverted": False, **changes}
    with path.open("wb") as file:
        file.write(header(**{key: value for key, value in settings.items() if value is not None}))
        for index, first in enumerate(range(0, len(samples), 512)):
            part = np.asarray(samples[first : first + 512], "<i2")
            if index not in without:
                file.write(struct.pack("<QIII", start_us + 16000 * index, 99, 32000, len(part)))
                file.write(part.tobytes().ljust(1024, b"\x55"))
    return path


def write_nev(path, events):
    """Events are (time, value, text)."""
    records = (struct.pack("<6xQhH38x128s", at, 11, ttl, text.encode()) for at, ttl, text in events)
    path.write_bytes(header(FileType="Event") + b"".join(records))
    return path


def write_t(path, timestamps_us, bits=32):
    ticks = np.round(np.asarray(timestamps_us) / 100).astype(f">u{bits // 8}")
    path.write_bytes(b"%%BEGINHEADER\n% Program: matlab\n%%ENDHEADER\n" + ticks.tobytes())
    return path


def write_clu(path, labels):
    path.write_text("".join(f"{each}\n" for each in [len(set(labels)), *labels]))
    return path


def write_phy(folder, stored, samples, clusters, groups):
    folder.mkdir()
    stored.tofile(folder / "all.dat")
    (folder / "params.py").write_text(
        f"dat_path = 'C:\\Users\\lab\\all.dat'\nn_channels_dat = {stored.shape[1]}\n"
        "dtype = 'int16'\noffset = 0\nsample_rate = 32000.\nhp_filtered = False\n"
    )
    np.save(folder / "spike_times.npy", samples.astype(np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", clusters.astype(np.int32))
    rows = "".join(f"{cluster}\t{group}\r\n" for cluster, group in groups.items())
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\r\n" + rows)
    return folder


def template_line(entity, cell, wire, highs, lows):
    pairs = " ".join(f"{high} {low}" for high, low in zip(highs, lows, strict=True))
    return f'-SetClusterBoundary {entity} {cell} "Template {wire} {pairs}"\n'
