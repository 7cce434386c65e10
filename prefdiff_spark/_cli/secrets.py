"""Keep secrets out of the log, the manifest and the report."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote, unquote

HIDDEN = "***"

# The default of spark.redaction.regex, and what the cloud connectors and JDBC add to it.
_SECRET_KEY = re.compile(
    r"secret|passw(?:or)?d|passphrase|token|credential|authorization|signature"
    r"|(?:access|account|api|private|encryption|shared)[._-]?key"
    r"|(?<![a-z])(?:sas|sig|pwd|pass)(?![a-z])|(?<![a-z])key$",
    re.IGNORECASE,
)
_QUOTED = r"\"[^\"\n]*\"|'[^'\n]*'"
_KEY = re.compile(r"(?<![\w.-])([\w.-]+)=")
_VALUE = re.compile(rf"{_QUOTED}|[^\s&;\"']+")
_OPTION = re.compile(rf"-D([\w.-]+)=({_QUOTED}|\S+)")
# A bare name before the @ is no secret: in abfss://container@account it is the container.
_LOGIN = re.compile(r"(?<=://)([^\s/:@]*):([^\s/]+)(?=@)")
# In a lone URI the password may also hold spaces, or slashes as AWS keys do. Digits are a port.
_WHOLE_LOGIN = re.compile(r"(?<=://)([^\s/:@]*):(?!\d*/)(.+)(?=@)")
# Values of switches such as spark.security.credentials.hive.enabled.
_SWITCHES = {"", "true", "false"}
_SHORT = 8  # characters; a shorter secret is hidden only where it stands as a word


class Redactor:
    """Hides a run's own secrets wherever they occur, and anything else shaped like one."""

    def __init__(self, conf: Mapping[str, str], uris: Sequence[str]) -> None:
        self._own_keys = _users_pattern(conf)
        secrets = {str(value) for key, value in conf.items() if self._is_secret(key)}
        for text in [*map(str, conf.values()), *map(str, uris)]:
            secrets.update(self._secrets_in(text))
        for uri in map(str, uris):
            for user, password in _WHOLE_LOGIN.findall(uri):
                secrets.update([f"{user}:{password}", password])
        spellings = {
            spelling
            for secret in secrets
            if secret.strip().lower() not in _SWITCHES
            for spelling in (secret, unquote(secret), quote(secret, safe=""), repr(secret)[1:-1])
        }
        longest_first = sorted(spellings, key=len, reverse=True)
        self._known = re.compile("|".join(map(_literal, longest_first)) or "(?!)")

    def text(self, text: str) -> str:
        text = _LOGIN.sub(HIDDEN, self._known.sub(HIDDEN, text))
        for start, end in reversed(list(self._assignments(text))):
            text = text[:start] + HIDDEN + text[end:]
        return text

    def value(self, value: Any) -> Any:
        """A copy of a JSON-like value, with the secrets in its strings hidden."""
        if isinstance(value, Mapping):
            return {
                key: HIDDEN if self._is_secret(str(key)) and inner else self.value(inner)
                for key, inner in value.items()
            }
        if isinstance(value, list | tuple):
            return [self.value(inner) for inner in value]
        return self.text(value) if isinstance(value, str) else value

    def _is_secret(self, key: str) -> bool:
        return bool(_SECRET_KEY.search(key) or self._own_keys.search(key))

    def _assignments(self, text: str) -> Iterator[tuple[int, int]]:
        """Where the values of secret keys lie, in a query, a JDBC URL or a command line."""
        done = 0
        for key in _KEY.finditer(text):
            value = (
                key.start() >= done and self._is_secret(key[1]) and _VALUE.match(text, key.end())
            )
            if value:
                yield value.span()
                done = value.end()

    def _secrets_in(self, text: str) -> Iterator[str]:
        for start, end in self._assignments(text):
            yield text[start:end].strip("\"'")
        for key, value in _OPTION.findall(text):
            if self._is_secret(key):
                yield value.strip("\"'")
        for user, password in _LOGIN.findall(text) or _WHOLE_LOGIN.findall(text):
            yield from (f"{user}:{password}", password)


def _users_pattern(conf: Mapping[str, str]) -> re.Pattern[str]:
    try:
        return re.compile(conf.get("spark.redaction.regex") or "(?!)")
    except re.error:  # Java's syntax is wider than Python's.
        return re.compile("(?!)")


def _literal(secret: str) -> str:
    if len(secret) >= _SHORT:
        return re.escape(secret)
    return rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])"
