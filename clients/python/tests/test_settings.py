import pytest

import causalmesh
from causalmesh._address import parse_address
from causalmesh._credentials import Passwords
from causalmesh._settings import with_environment
from causalmesh.errors import ConfigError


@pytest.mark.parametrize(
    ("text", "address", "tls"),
    [
        ("cache", "cache:7400", None),
        (' "Cache.prod.svc:80"\r\n', "cache.prod.svc:80", None),
        ("10.0.0.1:7410", "10.0.0.1:7410", None),
        ("::1", "[::1]:7400", None),
        ("[fd00:0::1]", "[fd00::1]:7400", None),
        ("http://[::1]:7410/", "[::1]:7410", False),
        ("https://cache", "cache:443", True),
        ("grpcs://cache", "cache:7400", True),
    ],
)
def test_addresses_are_read_as_people_write_them(text, address, tls):
    parsed, wants_tls = parse_address(text)
    assert (str(parsed), wants_tls) == (address, tls)


@pytest.mark.parametrize("text", ["", "7400", ":7400", "cache:", "cache:70000", "a b", "[a]:1"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(ConfigError):
        parse_address(text)


@pytest.mark.parametrize(
    "settings",
    [
        {"address": "https://:hunter2,more@localhost"},
        {"address": ["localhost"]},
        {"password": "hunter2\nmore"},
        {"pasword": "hunter2"},
        {"routing": "nearest"},
        {"routing": True},
        {"routing": 64},
        {"timeout": float("nan")},
        {"timeout": None},
    ],
)
def test_a_bad_setting_is_refused_and_no_password_is_repeated(settings):
    with pytest.raises(ConfigError) as refusal:
        causalmesh.Client(**settings)
    assert "hunter2" not in str(refusal.value)


def test_arguments_win_over_the_environment(monkeypatch):
    monkeypatch.setenv("CAUSALMESH_MACHINE", " here\n")
    monkeypatch.setenv("CAUSALMESH_CA_FILE", "")
    monkeypatch.setenv("CAUSALMESH_PASSWORD_FILE", "file")
    settings = with_environment({"password": "ours"})
    assert (settings["machine"], settings["password"]) == ("here", "ours")
    assert not {"ca_file", "password_file"} & settings.keys()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["a\nb", "\ufeffa\r\nb\r\n", "a \r\rb\n\n"])
def test_a_password_file_is_read_and_outlasts_its_replacement(tmp_path, text, encoding):
    file = tmp_path / "password"
    file.write_bytes(text.encode(encoding))
    passwords = Passwords(None, file)
    for content in [b"c", b"", b"n\xe9"]:
        file.write_bytes(content)
        offered = [dict(metadata)["authorization"] for metadata in passwords.candidates()]
        assert offered == ["Bearer c", "Bearer a", "Bearer b"]
