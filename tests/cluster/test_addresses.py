"""What is refused before any Ray process starts."""

import socket
import threading

import pytest

from gridflock.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs on a cluster that will refuse it, and returns the exit status and the message."""
    monkeypatch.setenv("RAY_AUTH_TOKEN", "secret")
    (tmp_path / "small.toml").write_text("[households]\ncount = 1\n")

    def run(address):
        status = main(["run", str(tmp_path / "small.toml"), "--out", str(tmp_path / "run"), "--address", address])
        assert not (tmp_path / "run").exists()
        return status, capsys.readouterr().err

    return run


@pytest.fixture
def port():
    """A socket of the test's own that does not listen yet, and its address."""
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        yield own, f"127.0.0.1:{own.getsockname()[1]}"


@pytest.mark.parametrize(
    "address", ["head", "auto", ":6379", "head:0", "head:70000", "head:ray", "ray://head:10001", ""]
)
def test_an_address_is_a_host_and_a_port(run, address):
    status, message = run(address)
    assert status == 2
    assert f"expected the head's HOST:PORT, such as 10.0.0.5:6379; found {address!r}" in message


def test_a_closed_port_is_an_unreachable_cluster(run, port):
    status, message = run(port[1])
    assert status == 1
    assert f"the cluster at {port[1]} cannot be reached (Connection refused)" in message


def test_a_silent_port_is_an_unreachable_cluster(run, port, monkeypatch):
    monkeypatch.setattr("gridflock.engine.cluster._ANSWER_S", 1.0)
    port[0].listen()
    assert "cannot be reached (no answer in 1 s)" in run(port[1])[1]


def test_another_server_is_not_taken_for_a_head(run, port):
    def answer():
        with port[0].accept()[0] as caller:
            caller.recv(100)
            caller.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    port[0].listen()
    threading.Thread(target=answer, daemon=True).start()
    assert "what answers there is not Ray's head" in run(port[1])[1]


def test_the_token_comes_from_a_variable_or_a_file(run, port, monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "token"))
    status, message = run(port[1])
    assert status == 2
    assert f"neither RAY_AUTH_TOKEN nor {tmp_path / 'token'} holds one" in message
    for role in ("--head", "--join"):
        assert main(["node", role, port[1]]) == 2
        assert capsys.readouterr().err == message
    (tmp_path / "token").write_text("secret\n")
    assert "cannot be reached" in run(port[1])[1]


def test_a_head_needs_a_free_port_and_an_address_of_its_own(port, monkeypatch, capsys):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "secret")
    port[0].listen()
    assert main(["node", "--head", port[1]]) == 2
    assert f"cannot listen at {port[1]} (Address already in use)" in capsys.readouterr().err
    assert main(["node", "--head", port[1].replace("127.0.0.1", "0.0.0.0")]) == 2
    assert "the address at which the other machines reach this one" in capsys.readouterr().err
