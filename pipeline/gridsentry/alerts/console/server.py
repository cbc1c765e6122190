"""Running the console: its web server, and its feed from Kafka."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from aiohttp import web

from gridsentry.addresses import Address
from gridsentry.alerts.console.access import Access
from gridsentry.alerts.console.board import Board
from gridsentry.alerts.console.routes import build_app
from gridsentry.engine.kafka.watch import Watch
from gridsentry.errors import InputError
from gridsentry.stages.records import Rejected

_log = logging.getLogger("gridsentry")
# aiohttp quotes a malformed request, which may hold the token.
_unheard = logging.Logger("aiohttp", logging.CRITICAL + 1)


@contextmanager
def serving(board: Board, access: Access) -> Iterator[str]:
    """On a thread of its own. Gives the page's URL."""
    address, loop = access.address, asyncio.new_event_loop()
    app = build_app(board, access)
    runner = web.AppRunner(app, access_log=None, logger=_unheard, shutdown_timeout=0.2)
    with ExitStack() as stack:
        stack.callback(loop.close)
        loop.run_until_complete(runner.setup())
        stack.callback(lambda: loop.run_until_complete(runner.cleanup()))
        try:
            loop.run_until_complete(_listen(runner, address))
        except OSError as error:
            raise InputError(f"--listen {address}: {error.strerror}. Choose another.") from None
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        yield f"http://{Address(address.host, runner.addresses[0][1])}/"


async def _listen(runner: web.AppRunner, address: Address) -> None:
    await web.TCPSite(runner, address.host, address.port).start()


def feed(board: Board, watch: Watch, is_wanted: Callable[[], bool] = lambda: True) -> None:
    try:
        for records, trouble in watch.follow(is_wanted):
            for record, written in records:
                if isinstance(record, Rejected):
                    _log.warning("Skipped a record: %s.", record.reason)
                board.take(record, written)
            if trouble != board.trouble:
                _log.info("%s", trouble or "The console is up to date.")
                board.trouble = trouble
    finally:
        board.trouble = "The console has stopped reading Kafka."


@contextmanager
def feeding(board: Board, watch: Watch) -> Iterator[None]:
    """`feed`, on a thread of its own."""
    done = threading.Event()
    thread = threading.Thread(
        target=feed, args=[board, watch, lambda: not done.is_set()], daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
