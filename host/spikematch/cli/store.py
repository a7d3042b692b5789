"""`store serve`, and the commands that go with it."""

import csv
import json
import os
import secrets
import sys
import time
from pathlib import Path
from typing import Any

import click

from spikematch.cli.options import ADDRESS, DURATION, Parsed
from spikematch.cli.run import on_ending_signal
from spikematch.cli.run_options import pair
from spikematch.errors import warn
from spikematch.quantities import format_address, format_duration
from spikematch.store import Listener, Store, StoreServer, load_queries, open_store, read_key
from spikematch.store.protocol import DEFAULT_PORT
from spikematch.text import as_cell

FILE = click.Path(dir_okay=False, path_type=Path)
JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
KEY = click.option("--key", type=Parsed("FILE", read_key), help="The file of the shared key.")


@click.group()
def store() -> None:
    """Keep the spikes of many systems in one HDF5 file, and search them."""


@store.command()
@click.argument("file", type=FILE)
@click.option("--address", default="127.0.0.1", help="To listen on. Any but loopback needs --key.")
@click.option("--port", type=click.IntRange(0, 65535), help=f"[default: {DEFAULT_PORT}]")
@KEY
@click.option("--bin", "bin_us", type=DURATION, help="The width of a bin.  [default: 1ms]")
@click.option("--lfp-rate", type=float, metavar="HZ", help="[default: 1000]")
@click.option("--origin", type=DURATION, help="The time of row 0.  [default: 5s before the first]")
@click.option("--meta", **pair("NAME=VALUE", str.strip, str), help="About the session.")
@click.option("--durable", is_flag=True, help="Acknowledge only what would survive a power cut.")
@click.option("--duration", type=DURATION, default="0", help="End after this long.")
@JSON
def serve(file: Path, address: str, port: int | None, as_json: bool, **given: Any) -> None:
    """Take systems' spikes into FILE until Ctrl-C. A file that exists goes on."""
    server = StoreServer(
        file,
        (address, DEFAULT_PORT if port is None else port),
        **{name: given[name] for name in ("key", "bin_us", "durable")},
        lfp_hz=given["lfp_rate"],
        origin_us=given["origin"],
        metadata=dict(given["meta"]),
        log=lambda text: click.echo(text, err=True),
    )
    on_ending_signal(lambda *_: server.stop())
    with server:
        click.echo(f"listening on {format_address(server.address)}, storing in {file}", err=True)
        until_s = time.monotonic() + (given["duration"] / 1e6 or float("inf"))
        while not server.wait(0.05) and time.monotonic() < until_s:
            pass
    with open_store(file) as stored:
        _describe(stored, as_json)


@store.command()
@click.argument("file", type=FILE)
def key(file: Path) -> None:
    """Make a key in FILE. Copy it to the store and to each system."""
    with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as opened:
        opened.write(secrets.token_hex(32) + "\n")
    click.echo(file)


@store.command()
@click.argument("file", type=FILE)
@JSON
def info(file: Path, as_json: bool) -> None:
    """Show what a store holds, even while it is written."""
    with open_store(file) as stored:
        _describe(stored, as_json)


def _describe(stored: Store, as_json: bool) -> None:
    found = stored.describe()
    if as_json:
        click.echo(json.dumps(found))
        return
    size = (
        f"{found['bins']:,} bins of {format_duration(found['bin_us'])} × {found['words']:,} words"
    )
    click.echo(
        f"{stored.path}: {size}" + f", from {stored.origin_us / 1e6:.6f} s" * bool(stored.bins)
    )
    for name, own in found["systems"].items():
        click.echo(
            f"  {name}: {own['named']:,} named of {own['neurons']:,} neurons, "
            f"{own['missing']:,} bins missing, {own['lfp_channels']} LFP channels"
        )
    click.echo(f"  {found['waveforms']:,} waveforms, {found['hits']:,} live hits")
    for name, value in found["metadata"].items():
        click.echo(f"  {name}: {value}")


@store.command()
@click.argument("file", type=FILE)
@click.argument("queries", type=FILE)
@click.option("--start", type=DURATION, help="On the common clock.")
@click.option("--end", type=DURATION)
def query(file: Path, queries: Path, start: int | None, end: int | None) -> None:
    """Print, as CSV, where the QUERIES hit in FILE."""
    wanted, out = load_queries(queries), csv.writer(sys.stdout, lineterminator="\n")
    with open_store(file) as stored:
        span = [None if each is None else max(0, stored.row(each)) for each in (start, end)]
        out.writerow(["query", "time_us", "value"])
        for each in wanted:
            hits = stored.find(each, span[0] or 0, span[1])
            out.writerows((as_cell(hit.query), *hit[1:]) for hit in hits)


@store.command()
@click.argument("address", type=ADDRESS)
@click.argument("queries", type=FILE)
@KEY
@click.option("--duration", type=DURATION, default="0", help="End after this long.")
def watch(address: Any, queries: Path, key: bytes | None, duration: int) -> None:
    """Print, as CSV, the live hits of the QUERIES in the store at ADDRESS."""
    out, said, ended = csv.writer(sys.stdout, lineterminator="\n"), set[str](), list[Any]()
    on_ending_signal(lambda *signal: ended.append(signal))
    until_s = time.monotonic() + (duration / 1e6 or float("inf"))
    with Listener(address, load_queries(queries), key=key) as listener:
        out.writerow(["query", "time_us", "value"])
        while not ended and time.monotonic() < until_s:
            sys.stdout.flush()
            for news in {f"{name} waits: {why}" for name, why in listener.waiting.items()} - said:
                said.add(news)
                warn(news)
            out.writerows((as_cell(hit.query), *hit[1:]) for hit in listener.hits(0.1))
