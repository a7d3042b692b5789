"""A store of one bit for each neuron and time bin, from many systems at once."""

from spikematch.store.bits import Overlap, Pattern, decode, encode
from spikematch.store.box import Box, StoreFeed
from spikematch.store.box_options import StoreOptions
from spikematch.store.exporting import export_store
from spikematch.store.joined import open_store
from spikematch.store.listener import Listener
from spikematch.store.protocol import read_key
from spikematch.store.queries import Hit, Query
from spikematch.store.query_file import load_queries
from spikematch.store.rank_server import make_server
from spikematch.store.reader import Store
from spikematch.store.sender import Sender
from spikematch.store.server import StoreServer
from spikematch.store.spikebit import receive_spikebit
from spikematch.store.spikebit_files import import_spikebit

__all__ = [
    "Box",
    "Hit",
    "Listener",
    "Overlap",
    "Pattern",
    "Query",
    "Sender",
    "Store",
    "StoreFeed",
    "StoreOptions",
    "StoreServer",
    "decode",
    "encode",
    "export_store",
    "import_spikebit",
    "load_queries",
    "make_server",
    "open_store",
    "read_key",
    "receive_spikebit",
]
