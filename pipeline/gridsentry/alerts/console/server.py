"""Running the console: its web server, and its feed from Kafka."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from aiohttp import web

from gridsentry.addresses import Address
from gridsentry.alerts.console.access import Access
from gridsentry.alerts.console.board import Board
from gridsentry.alerts.console.routes import build_app
from gridsentry.engine.kafka.consume.watch import Watch
from gridsentry.errors import InputError
from gridsentry.stages.records import Rejected

_log = logging.getLogger("gridsentry")
# aiohttp quotes a malformed request, which may hold the token.
_unheard = logging.Logger("aiohttp", logging.CRITICAL + 1)


@contextmanager
def serving(board: Board, access: Access) -> Iterator[str]:
    """Run the server on a thread of its own, and yield the page's URL."""
    address, port, done = access.address, Future[int](), Future[None]()
    server = _serve(build_app(board, access), address, port, done)
    thread = threading.Thread(target=asyncio.run, args=[server], daemon=True)
    thread.start()
    try:
        yield f"http://{Address(address.host, port.result())}/"
    finally:
        done.set_result(None)
        thread.join()


async def _serve(
    app: web.Application, address: Address, port: Future[int], done: Future[None]
) -> None:
    runner = web.AppRunner(app, access_log=None, logger=_unheard, shutdown_timeout=0.2)
    await runner.setup()
    try:
        await web.TCPSite(runner, address.host, address.port).start()
    except (OSError, UnicodeError) as error:
        why = getattr(error, "strerror", None) or error
        port.set_exception(InputError(f"--listen {address}: {why}. Choose another."))
    else:
        port.set_result(runner.addresses[0][1])
        await asyncio.wrap_future(done)
    finally:
        await runner.cleanup()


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
    """Run `feed` on a thread of its own."""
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
