"""Confluent Schema Registry, when GRIDSENTRY_SCHEMA_REGISTRY gives its URL."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from http import HTTPStatus

from gridsentry.environment import read_secret
from gridsentry.errors import GridSentryError, InputError, import_extra

VARIABLE = "GRIDSENTRY_SCHEMA_REGISTRY"


class Registry:
    """A Schema Registry client, which maps schemas to their ids and back."""

    def __init__(self, url: str) -> None:
        self._library = import_extra("confluent_kafka.schema_registry", "registry")
        settings = {
            "url": url,
            "basic.auth.user.info": read_secret(f"{VARIABLE}_LOGIN"),
            "ssl.ca.location": os.environ.get(f"{VARIABLE}_CA"),
        }
        try:
            self._client = self._library.SchemaRegistryClient(
                {k: v for k, v in settings.items() if v}
            )
        except (ValueError, OSError):
            raise InputError(f"{VARIABLE} must be a URL, and its _LOGIN USER:PASSWORD.") from None

    def id_of(self, subject: str, schema: str) -> int:
        """The schema's id. It is registered first if need be."""
        with self._asking():
            return int(self._client.register_schema(subject, self._library.Schema(schema, "AVRO")))

    def schema_of(self, number: int) -> str | None:
        with self._asking():
            try:
                return str(self._client.get_schema(number).schema_str)
            except self._library.SchemaRegistryError as error:
                if error.http_status_code != HTTPStatus.NOT_FOUND:
                    raise
        return None

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """A registry that is away ends the command: rejecting records would lose them."""
        try:
            yield
        except self._library.SchemaRegistryError as error:
            raise GridSentryError(f"The schema registry refuses: {error.error_message}") from None
        except Exception as error:
            # Its own words might quote a URL with a password in it.
            name = type(error).__name__
            raise GridSentryError(f"The schema registry does not answer ({name}).") from None


@cache
def registry() -> Registry | None:
    url = os.environ.get(VARIABLE)
    return Registry(url) if url else None
