import logging
import socket
from urllib.parse import urlsplit

import pytest

from gridsentry.addresses import parse_listen
from gridsentry.alerts.console.access import Access
from gridsentry.alerts.console.board import Board
from gridsentry.errors import InputError
from tests.alerts.console.support import TOKEN, alarm, ask, served, site_of

NOTES, NOTE = "api/episodes/e1/notes", {"operator": "Operator", "note": "Seen"}


@pytest.fixture
def board():
    board = Board(site_of())
    board.take(alarm())
    return board


@pytest.mark.parametrize("listen", ["0.0.0.0:8080", "[::]:8080", "console.example:8080"])
def test_any_address_but_loopback_needs_a_good_token(listen):
    for token in (None, "", "short"):
        with pytest.raises(InputError, match="GRIDSENTRY_CONSOLE_TOKEN"):
            Access(parse_listen(listen), token)


def test_a_port_in_use_is_named(board):
    with served(board) as url, pytest.raises(InputError, match="already in use"):
        served(board, port=urlsplit(url).port).__enter__()


def test_with_no_token_other_sites_pages_are_refused(board):
    with served(board) as url:
        for host in ("rebound.example", "127.0.0.1.rebound.example:80", "[oops"):
            assert ask(url + "api/site", headers={"Host": host})[0] == 403
        assert ask(url + "api/site", headers={"Host": "localhost:1"})[0] == 200
        assert ask(url + "healthz", headers={"Host": "pod.example"})[0] == 200
        for headers in (
            {"Origin": "http://other.example"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "same-site"},
            {"Content-Type": "text/plain"},
        ):
            assert ask(url + NOTES, NOTE, headers)[0] == 403
        assert board.episode_view("e1")["notes"] == []
        assert ask(url + NOTES, NOTE, {"Origin": url.rstrip("/")})[0] == 204
        assert "default-src 'none'" in ask(url)[2]["Content-Security-Policy"]
        assert ask(url + "..%2Fboard.py")[0] == 404


def test_a_token_guards_all_of_the_site_and_reaches_no_log(board, caplog):
    caplog.set_level(logging.DEBUG)
    with served(board, TOKEN) as url:
        for path in ("site", "events", "episodes/e1", "episodes/e1/evidence"):
            assert ask(f"{url}api/{path}", headers={"Authorization": "Bearer é"})[0] == 401
        assert ask(url + "%61pi/site")[0] == 401
        assert ask(url + NOTES, NOTE)[0] == 401
        assert ask(url + "session", {"token": TOKEN + "x"})[0] == 401
        assert ask(url + "healthz")[0] == 200
        cookie = ask(url + "session", {"token": TOKEN})[2]["Set-Cookie"]
        assert "HttpOnly" in cookie
        for headers in ({"Cookie": cookie.split(";")[0]}, {"Authorization": f"Bearer {TOKEN}"}):
            assert ask(url + "api/site", headers=headers)[0] == 200
        with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as client:
            client.sendall(f"GET / HTTP/1.1\r\nAuthorization : {TOKEN}\r\n\r\n".encode())
            assert b" 400 " in client.recv(100)
    assert TOKEN not in caplog.text + cookie


def test_bad_notes_are_refused_with_the_cause(board):
    with served(board) as url:
        for body, status, words in (
            ({"operator": " "}, 400, "operator"),
            (NOTE | {"note": "x" * 2001}, 400, "2000"),
            (NOTE | {"note": "\ud800"}, 400, "JSON"),
            (b"[", 400, "JSON"),
            (b" " * 100_000, 413, "size"),
        ):
            answer = ask(url + NOTES, body)
            assert (answer[0], words in answer[1]) == (status, True), answer
        assert ask(url + "api/episodes/other/notes", NOTE)[0] == 404
    assert board.episode_view("e1")["notes"] == []
