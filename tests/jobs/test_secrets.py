import pytest

from prefdiff_spark._cli.secrets import Redactor

SECRET = "wJalr/K7MDENG+bPx"


@pytest.mark.parametrize(
    "key",
    [
        "spark.hadoop.fs.s3a.secret.key",
        "spark.hadoop.fs.s3a.access.key",
        "spark.hadoop.fs.s3a.session.token",
        "spark.hadoop.fs.azure.account.key.shop.dfs.core.windows.net",
        "spark.hadoop.fs.azure.sas.data.shop.blob.core.windows.net",
        "spark.hadoop.fs.adl.oauth2.credential",
        "spark.executorEnv.API_KEY",
        "spark.ssl.keyStorePassword",
    ],
)
def test_the_value_of_a_secret_key_is_hidden_wherever_it_occurs(key):
    redactor = Redactor({key: SECRET}, [])
    assert redactor.text(f"IOException: bad login {SECRET}!") == "IOException: bad login ***!"
    assert redactor.text("GET /wJalr%2FK7MDENG%2BbPx") == "GET /***"
    settings = {"conf": {key: SECRET}, "argv": (f"{key}={SECRET}",), "top": 50}
    assert redactor.value(settings) == {"conf": {key: "***"}, "argv": [f"{key}=***"], "top": 50}


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        (f"s3a://AKIA:{SECRET}@bucket/in", "s3a://***@bucket/in"),
        ("ftp://ann:p@ss@host:21/in", "ftp://***@host:21/in"),
        ("https://host/in?sv=2020&sig=a%2Fb&sp=r", "https://host/in?sv=2020&sig=***&sp=r"),
        ("jdbc:x://host;user=ann;password=hunter2;a=1", "jdbc:x://host;user=ann;password=***;a=1"),
        ("-Xss4m -Ddb.password=a&b;c -Da=1", "-Xss4m -Ddb.password=*** -Da=1"),
        ("-Dpassword='two words' -Da=1", "-Dpassword=*** -Da=1"),
        ("opts=-Dpassword=hunter2", "opts=-Dpassword=***"),
    ],
)
def test_secrets_inside_uris_and_options_are_hidden(given, shown):
    assert Redactor({}, [given]).text(given) == shown
    assert Redactor({"spark.driver.extraJavaOptions": given}, []).text(given) == shown


def test_a_password_from_a_uri_is_hidden_on_its_own_and_decoded():
    redactor = Redactor({}, ["ftp://ann:open%2Fsesame@host/in"])
    assert redactor.text("530 open/sesame is wrong") == "530 *** is wrong"


def test_secrets_that_the_run_was_not_given_are_hidden_by_their_shape():
    text = "at http://ann:pw@proxy/?token=abc"
    assert Redactor({}, []).text(text) == "at http://***@proxy/?token=***"


def test_the_users_own_redaction_pattern_counts_too():
    redactor = Redactor({"spark.redaction.regex": "(?i)pin", "shop.PIN": "8246"}, [])
    assert redactor.text("8246 of 182460") == "*** of 182460"


@pytest.mark.parametrize(
    "text",
    [
        "abfss://container@account.dfs.core.windows.net/in",
        "hdfs://namenode:8020/users/ann@example.org/day=2024-01-01",
        "columns user_id:token, item_id:token; header is true; epsilon=-0.85",
    ],
)
def test_what_is_no_secret_stays_readable(text):
    conf = {"spark.security.credentials.hive.enabled": "true", "spark.driver.memory": "85"}
    assert Redactor(conf, [text]).text(text) == text
