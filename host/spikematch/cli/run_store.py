"""The options that make a run one system of a store."""

from typing import Any

import click

from spikematch import runs
from spikematch.cli.options import flags, given_flags
from spikematch.config.settings import build, declared
from spikematch.config.store import StoreSettings

STORE = flags(declared(StoreSettings), defaults=False)


def store_plugins(given: dict[str, Any]) -> list[runs.Plugin]:
    if not given_flags([each.name for each in declared(StoreSettings)]):
        return []
    if not given["store"]:
        raise click.UsageError("the --store-... options go with --store HOST:PORT.")
    # Only now, so that a run without a store does not carry it.
    from spikematch.store.box import StoreFeed
    from spikematch.store.box_options import StoreOptions

    return [StoreFeed(build(StoreOptions, given))]
