"""URLs, passwords, rights and schemas."""

import sys
from urllib.parse import quote

import psycopg
import pytest

from benchmarks.postgresql import HOST
from prefdiff_spark._cli.main import main
from tests.loading.conftest import whole

PASSWORD = "open@sesame/1 2%"


@pytest.fixture
def clerk(server, postgresql, postgresql_database, monkeypatch, tmp_path):
    """The URL of another role, with this password or none."""
    monkeypatch.delenv("PGPASSWORD", raising=False)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))
    postgresql.sql(f"CREATE ROLE clerk LOGIN PASSWORD '{PASSWORD}'")
    postgresql.sql("GRANT USAGE ON SCHEMA public TO clerk")

    def url(password=None):
        login = f"clerk:{quote(password, safe='')}" if password else "clerk"
        return server.url(postgresql_database, login)

    yield url
    postgresql.sql("DROP OWNED BY clerk CASCADE; DROP ROLE clerk")


def test_grants_comments_and_indexes_survive(postgresql, clerk, load, night):
    load(night(1), postgresql)
    postgresql.sql("GRANT SELECT ON recommendations TO clerk")
    postgresql.sql("COMMENT ON TABLE recommendations IS 'For the front page'")
    postgresql.sql("CREATE UNIQUE INDEX mine ON recommendations (rank, user_id)")
    load(night(2, reason=["again"] * 6), postgresql)
    with psycopg.connect(clerk(PASSWORD)) as shop:
        found = shop.execute("SELECT DISTINCT item_id, reason FROM recommendations").fetchall()
    assert found == [(2, "again")]
    assert postgresql.sql(
        "SELECT obj_description('recommendations'::regclass), 'mine'::regclass"
    ) == [("For the front page", "mine")]
    assert "permission denied" in load(night(3), clerk(PASSWORD), status=1).err
    assert postgresql.state() == whole(2)


@pytest.mark.parametrize("place", ["login", "query", "variable", "file"])
def test_a_password_from_any_usual_place(
    postgresql, clerk, load, night, monkeypatch, tmp_path, place
):
    postgresql.sql("GRANT CREATE ON SCHEMA public TO clerk")
    url = clerk()
    if place == "login":
        url = clerk(PASSWORD)
    elif place == "query":
        url += f"?password={quote(PASSWORD, safe='')}"
    elif place == "variable":
        monkeypatch.setenv("PGPASSWORD", PASSWORD)
    else:
        (tmp_path / "pgpass").touch(0o600)
        (tmp_path / "pgpass").write_text(f"{HOST}:*:*:clerk:{PASSWORD}\n")
    assert "sesame" not in str(load(night(1), url))
    assert postgresql.state() == whole(1)


def test_a_wrong_password_is_not_shown(clerk, load, night):
    complaint = load(night(1), clerk("shut-sesame"), "--verbose", status=2).err
    assert "authentication failed" in complaint and "sesame" not in complaint


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ann:open@sesame@{}/shop",
        "postgresql://ann:open/sesame@{}/shop",
        "postgresql://ann:123/sesame@{}/shop",
        "postgresql://ann:sesame%zz@{}/shop",
        "postgresql://ann:sesame%ff@{}/shop",
        "postgresql://{}?password=open@sesame",
        "postgresql://{}/shop?password=open&sesame",
        "postgresql://ann:sesame",
        "mysql://ann:sesame@{}/shop",
        "host={} password=sesame",
    ],
)
def test_a_mistyped_url_is_refused_without_being_shown(load, night, monkeypatch, url):
    monkeypatch.setattr(psycopg, "connect", lambda *_, **__: pytest.fail("it tried to connect"))
    complaint = load(night(1), url.format(HOST), "--verbose", status=2).err
    assert "--to" in complaint and "sesame" not in complaint


@pytest.mark.parametrize("before", [[], ["load"], ["load", "--too"], ["load", "--config"]])
def test_a_url_in_the_wrong_place_is_not_shown(capsys, before):
    assert main([*before, f"postgresql://ann:sesame=a@b/c sesame@{HOST}/shop"]) == 2
    assert "sesame" not in capsys.readouterr().err


def test_the_search_path_chooses_the_schema(postgresql, load, night):
    load(night(1), postgresql)
    url = f"{postgresql.url}?options=-csearch_path%3Dtrial"
    assert "No schema" in load(night(2), url, status=2).err
    postgresql.sql("CREATE SCHEMA trial")
    load(night(2), f"{url},public")
    assert postgresql.sql("SELECT DISTINCT item_id FROM trial.recommendations") == [(2,)]
    assert postgresql.state() == whole(1)


def test_an_id_that_postgresql_cannot_hold(postgresql, load, night):
    load(night(1, user=["a"] * 6), postgresql)
    assert "cannot hold" in load(night(2, user=["a\0b"] * 6), postgresql, status=2).err
    assert postgresql.state() == whole(1)


def test_a_missing_driver_names_the_extra(load, night, monkeypatch):
    monkeypatch.delitem(sys.modules, "prefdiff_spark._loading.postgresql", raising=False)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    assert "[postgresql]" in load(night(1), f"postgresql://{HOST}/shop", status=2).err


def test_sqlite_files_that_cannot_be_used(load, night, tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("Not a database, and worth keeping. " * 9)
    assert "no SQLite database" in load(night(1), f"sqlite:///{notes}", status=2).err
    assert notes.read_text().startswith("Not a database")
    assert "four slashes" in load(night(1), f"sqlite:///{tmp_path}/no/shop.db", status=2).err
    assert "a file" in load(night(1), "sqlite:///:memory:", status=2).err
