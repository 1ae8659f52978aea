from gateway.transport.address import port_identity


def test_two_names_of_one_port_have_one_identity(tmp_path):
    (tmp_path / "link").symlink_to("/dev/ttyUSB7")
    ports = [
        ("/dev/ttyUSB7", str(tmp_path / "link")),
        ("tcp://localhost:4001", "rfc2217://127.0.0.1:4001"),
        ("udp://localhost:4001", "udp://127.0.0.1:4001?local=5000"),
        ("tcp-listen://127.0.0.1:4001", "tcp-listen://0.0.0.0:4001?allow=192.0.2.7"),
    ]
    assert all(port_identity(one) == port_identity(other) for one, other in ports)
    assert len({port_identity(one) for one, _ in ports}) == len(ports)
    assert port_identity("replay://line.trace") is None
