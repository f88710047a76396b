"""Settings: from flags, then DYADKEY_* variables, then the home's config.toml."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from dyadkey.protocol.errors import InputError
from dyadkey.samples.decoding import read_toml
from dyadkey.service.network import BrokerAccess, parse_url

CONFIG = "config.toml"
TOPIC = r"^[^#+$\x00-\x1f][^#+\x00-\x1f]{0,199}$"
TOPIC_RULE = "must be 1 to 200 characters, without #, + or a leading $"
_CAUSES = {
    "extra_forbidden": "no such setting",
    "missing": "is missing. The other home's config.toml shows it",
    "string_pattern_mismatch": TOPIC_RULE,
}


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="DYADKEY_", env_ignore_empty=True, frozen=True, coerce_numbers_to_str=True
    )

    version: Literal[1] = 1

    broker: str
    topic: Annotated[str, Field(pattern=TOPIC)]
    lobby: bool = True
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None
    password: SecretStr | None = None

    samples: Path | None = None
    format: Literal["bits", "bytes", "hex", "npy", "text"] | None = None
    column: str | None = None
    index: str | None = None

    api: str | None = None
    api_ca_file: Path | None = None
    api_cert_file: Path | None = None
    api_key_file: Path | None = None
    sae_id: str | None = None
    peer_sae_id: str | None = None
    metrics: str | None = None

    max_keys: Annotated[int, Field(ge=1)] = 10_000_000

    def broker_access(self) -> BrokerAccess:
        password = self.password and self.password.get_secret_value()
        if self.password_file and not password:
            password = self.password_file.read_text("utf-8-sig", "replace").rstrip("\r\n")
        return BrokerAccess(
            url=self.broker,
            ca_file=self.ca_file,
            cert_file=self.cert_file,
            key_file=self.key_file,
            username=self.username,
            password=password or None,
        )


def load_settings(home: Path, **flags: Any) -> Settings:
    """A path in config.toml is relative to the home, so that the home can be moved."""
    stored = {name.lower(): value for name, value in read_toml(home / CONFIG).items()}
    for name, value in stored.items():
        if (
            isinstance(value, str)
            and (name.endswith("_file") or name == "samples")
            and value != "-"
        ):
            stored[name] = home / value
    variables = EnvSettingsSource(Settings)()
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        settings = Settings(**stored | variables | given)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        place = f"{home / CONFIG}: {name}"
        if name in given or name in variables:
            place = f"--{name.replace('_', '-')}" if name in given else f"DYADKEY_{name.upper()}"
        cause = _CAUSES.get(problem["type"], problem["msg"])
        raise InputError(f"{place}: {cause}") from None
    parse_url(settings.broker)
    return settings
