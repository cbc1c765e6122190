"""The demo's web console."""

import logging
import os
import sys
import threading
import time
import webbrowser
from contextlib import ExitStack, suppress

from gridsentry.addresses import LOOPBACK, Address
from gridsentry.alerts.console.access import Access
from gridsentry.alerts.console.board import Board
from gridsentry.alerts.console.server import feeding, serving
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.consume.watch import Watch
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.site.folder import Site

_log = logging.getLogger("gridsentry")


def open_console(site: Site, cluster: Cluster | None, stack: ExitStack) -> Board:
    """Serve the console and open a browser. With no cluster, the caller must feed the board."""
    watch = Watch(cluster, Topics(site.settings)) if cluster else None
    board = Board(site, watch)
    url = stack.enter_context(serving(board, Access(Address(LOOPBACK, 0), None)))
    if watch:
        stack.enter_context(feeding(board, watch))
    _log.info("The console is at %s", url)
    # With no desktop, Python would start a text browser on top of the demo's own output.
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys():
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
    return board


def stay_up(board: Board) -> None:
    board.notice = "The demo's play is over. On Kafka, its areas are now reported as silent."
    with suppress(KeyboardInterrupt):
        _log.info("The console stays up until you press Ctrl-C.")
        while True:
            time.sleep(1)
