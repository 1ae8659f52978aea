import pytest

from gateway.mapping.secrets import Secrets, hider
from gateway.service.catalogue import CATALOGUE
from tests.rig import sites

HASH = "scrypt:16384:8:5:" + "ab" * 16 + ":" + "cd" * 32


def hidden(folder, text, catalogue=CATALOGUE):
    return Secrets(folder / "site.yaml", [text], catalogue).hide_in_yaml(text)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("password: hunter2\nbaud: 1", 'password: "(hidden)"\nbaud: 1'),
        ("password: hun, te}r#2\r\nbaud: 1", 'password: "(hidden)"\r\nbaud: 1'),
        ("- {password: hunter2, baud: 1}", '- {password: "(hidden)", baud: 1}'),
        ("- {a: 1, password: hun,ter2}", '- {a: 1, password: "(hidden)"}'),
        ("- {a: {password: hunter2}, b: 1}", '- {a: {password: "(hidden)"}, b: 1}'),
        ('{"password":"hun\\"ter2","b":1}', '{"password":"(hidden)","b":1}'),
        ("password: 'hun''ter2' # was hunter1", 'password: "(hidden)" # (hidden)'),
        ("a:\n  password: >-\n    hunter\n    2\n  b: 1", 'a:\n  password: "(hidden)"\n\n\n  b: 1'),
        ("- password:\n    hunter2\n  b: 1", '- password: "(hidden)"\n\n  b: 1'),
        ("x-a: &code hunter2\npassword: *code", 'x-a: &code "(hidden)"\npassword: *code'),
        ("x-a: &code hunter2\nx-b: &b {baud: 1}", 'x-a: &code "(hidden)"\nx-b: &b {baud: 1}'),
        ('x-a: &c hunter2\ndescription: "a *c"', 'x-a: &c "(hidden)"\ndescription: "a *c"'),
        ("password: *hunter2", 'password: "(hidden)"'),
        ("password: &hunter2", 'password: "(hidden)"'),
        ("password: !hunter2", 'password: "(hidden)"'),
        ("password: #hunter2", "password: #(hidden)"),
        ('{a: "6\\" #", b: 6", password: "hunter 2"}', '{a: "6\\" #", b: 6", password: "(hidden)"}'),
        ("password: ${CODE:-hunter2}", 'password: "(hidden)"'),
        ('password: "hunter2\nbaud: 1', 'password: "(hidden)"\nbaud: 1'),
        ("pasword:hunter2", 'pasword: "(hidden)"'),
        ("# password: hunter2", "# password: (hidden)"),
        ("a: 1  # the password is hunter2", "a: 1  # the password (hidden)"),
        (f"hash: {HASH}", "hash: (hidden)"),
        ("proxy: http://me:hun@ter2@host:3128", "proxy: http://(hidden)@host:3128"),
        ("mqtt: {url: wss://host/mqtt?sig=hunter2}", "mqtt: {url: wss://host/mqtt?(hidden)}"),
        ('postgres:\n  url: "host=db password=hunter2"', 'postgres:\n  url: "(hidden)"'),
        ('description: "its password: hunter2, or so"', 'description: "its password: (hidden), or so"'),
        (
            "key: |\n  -----BEGIN PRIVATE KEY-----\n  aGk=\n  -----END",
            "key: |\n  -----BEGIN PRIVATE KEY-----(hidden)\n\n-----END",
        ),
    ],
)
def test_a_secret_is_hidden_however_it_is_written(tmp_path, text, shown):
    assert hidden(tmp_path, text) == shown


@pytest.mark.parametrize(
    "text",
    [
        'password: ${CODE}\nx: {password_hash: "${HASH}", password: ${CODE}}',
        "mqtt:\n  url: mqtts://host:8883\npostgres:\n  url: ${DATABASE}",
        "port: tcp-listen://0.0.0.0:4002?allow=192.0.2.7",
        "- {name: bypass, source: PUMP.PASS., description: Compass}  # pass 2",
        "password:\nbaud: 1",
        "x-a: &fast 19200\nbaud: *fast",
    ],
)
def test_what_is_no_secret_stays(tmp_path, text):
    assert hidden(tmp_path, text) == text


def test_a_plugins_secret_is_known_by_its_type(tmp_path):
    assert hidden(tmp_path, "protocol: meter\npin: 1234", sites.CATALOGUE) == 'protocol: meter\npin: "(hidden)"'


def test_a_parameter_that_a_profile_uses_as_a_password_is_a_secret(tmp_path):
    (tmp_path / "rtu.yaml").write_text('password: "{{who}}"')
    assert hidden(tmp_path, "parameters: {who: ABC123, run: 1}") == 'parameters: {who: "(hidden)", run: 1}'


def test_other_text_loses_the_secrets_of_the_file_and_of_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("BROKER", "from-the-environment")
    text = "mqtt:\n  password: ${BROKER}\n  proxy: http://me:literal@host\nx-a: {password: 'quoted'}"
    hide = hider(Secrets(tmp_path / "site.yaml", [text], CATALOGUE).values())
    assert hide(f"from-the-environment, literal, quoted, {HASH}, ws://a:b@c") == ", ".join(
        ["(hidden)"] * 4 + ["ws://(hidden)@c"]
    )
