"""The bodies and queries of ETSI GS QKD 014, and their limits."""

from typing import Annotated, Any, TypeVar

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from protocol.errors import InputError

MAX_BODY = 2**17
MAX_KEYS = 1024  # in one request
MAX_PARTS = 256  # of the pool's keys in one key


class NewKeys(BaseModel):
    number: Annotated[int, Field(ge=1, le=MAX_KEYS)] | None = None
    size: int | None = None
    additional_slave_SAE_IDs: list[str] | None = None
    extension_mandatory: list[dict[str, Any]] | None = None

    def parts(self, key_bits: int) -> int:
        """How many of the pool's keys make one of the size asked for."""
        if self.additional_slave_SAE_IDs:
            raise InputError("additional_slave_SAE_IDs is not supported: a pair has two sides")
        if self.extension_mandatory and any(self.extension_mandatory):
            raise InputError("not all extension_mandatory parameters are supported")
        parts, rest = divmod(key_bits if self.size is None else self.size, key_bits)
        if rest or not 1 <= parts <= MAX_PARTS:
            raise InputError(
                f"size must be a multiple of {key_bits} bits: {key_bits}, {2 * key_bits}, "
                f"{3 * key_bits} and so on up to {MAX_PARTS * key_bits}"
            )
        return parts


class _KeyId(BaseModel):
    key_ID: str


class KnownKeys(BaseModel):
    key_IDs: Annotated[list[_KeyId], Field(min_length=1, max_length=MAX_KEYS)]


Model = TypeVar("Model", bound=BaseModel)


async def parse(request: web.Request, model: type[Model], query: dict[str, Any]) -> Model:
    """From the body of a POST that has one, and else from the query."""
    try:
        body = await request.read() if request.method == "POST" else b""
        if body.strip():
            return model.model_validate_json(body, strict=True)
        return model.model_validate(query)
    except web.HTTPRequestEntityTooLarge:
        raise InputError(f"the body is over {MAX_BODY:,} bytes") from None
    except (web.RequestPayloadError, ConnectionError):
        raise InputError("the body cannot be read") from None
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"])) or "the body"
        raise InputError(f"{place}: {problem['msg']}") from None
